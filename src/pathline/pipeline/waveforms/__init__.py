"""`correlate`: from waveforms to delays, directions and positions."""
