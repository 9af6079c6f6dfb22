"""Sources that do not end: cameras, and folders that a recorder fills."""
