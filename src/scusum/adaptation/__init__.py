"""Following a scene as it drifts: sampling a stream, and refreshing its network and calibration from the sample."""
