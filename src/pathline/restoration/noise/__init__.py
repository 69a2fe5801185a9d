"""A picture's noise: measured, then whitened."""
