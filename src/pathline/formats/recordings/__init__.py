"""Recordings of waveforms, and the table of their receivers."""
