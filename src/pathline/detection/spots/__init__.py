"""Spots: things that look like a Gaussian point-spread function."""
