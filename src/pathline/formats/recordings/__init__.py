"""Reads recordings of waveforms, and the table of their receivers."""
