"""Katayama and Sekine's block Kalman filter for range images."""
