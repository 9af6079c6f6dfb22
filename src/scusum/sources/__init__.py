"""Video, images, tables and live cameras, turned into observations by one path."""
