"""From evidence to CUSUM increments."""
