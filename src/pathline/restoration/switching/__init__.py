"""Karimi's switching Kalman filters over windows."""
