"""Noisy frames in, trajectories out, with nothing to tune."""

import lazy_loader

# The public names are listed in __init__.pyi. Each loads on first use, so `pathline --help` stays quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.2.0"
