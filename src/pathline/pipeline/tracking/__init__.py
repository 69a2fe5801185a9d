"""`detect` and `track`: from movies to spots and tracks."""
