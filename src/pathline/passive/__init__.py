"""Sources from waveforms, and from one moving observer."""
