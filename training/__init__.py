"""Makes the weights in `pathline.detection.network` from simulations. See README.md here."""
