"""A whole site's calibration: each stream's candidates, and the threshold."""
