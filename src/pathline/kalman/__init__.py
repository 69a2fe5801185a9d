"""Kalman filtering, shared by every stage."""
