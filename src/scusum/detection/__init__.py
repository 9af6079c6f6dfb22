"""min-SCUSUM, its calibration and its bounds, on plain arrays."""
