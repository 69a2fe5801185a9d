"""Woods and Kaufman's reduced-update Kalman filter."""
