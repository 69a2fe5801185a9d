"""Frames into spots."""
