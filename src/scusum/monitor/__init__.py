"""The detection loop, and the workers that feed it."""
