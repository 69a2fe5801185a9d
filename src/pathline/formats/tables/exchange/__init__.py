"""Reads and writes the track formats of other trackers and of the tracking challenges."""
