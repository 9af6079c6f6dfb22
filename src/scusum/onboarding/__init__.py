"""Writing a first site file, and checking one."""
