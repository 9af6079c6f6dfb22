"""The page of a running site, its metrics and its health. It reads the run folder, and needs no torch."""
