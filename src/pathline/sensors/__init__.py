"""What each kind of sensor sees of a point."""
