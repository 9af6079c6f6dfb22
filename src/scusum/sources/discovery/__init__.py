"""From paths to cameras and their recordings in time order: dates, overlaps, and what is left out."""
