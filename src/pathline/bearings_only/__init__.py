"""Bearings-only tracking: a source's range from one moving observer."""
