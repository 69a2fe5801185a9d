"""Sightings from several sensors into points."""
