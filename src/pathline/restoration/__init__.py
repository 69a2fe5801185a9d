"""Denoising of pictures, range images and sequences."""
