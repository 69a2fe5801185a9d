"""The motion model: its switching Kalman filter, its fit and its smoother."""
