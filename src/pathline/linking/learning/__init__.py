"""A model learned from the spots alone."""
