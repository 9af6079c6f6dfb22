"""Still pictures, singly or stacked in one file."""
