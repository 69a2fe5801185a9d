"""`correlate` and `ranging`: from waveforms or one observer's bearings to positions."""
