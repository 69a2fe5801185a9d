"""Crowe's particle following machine (1977)."""
