"""Spots into tracks."""
