"""Video files and streams, through PyAV."""
