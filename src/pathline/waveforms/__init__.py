"""Sources from waveforms: delays, Doppler shifts, directions and positions."""
