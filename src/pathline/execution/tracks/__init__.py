"""Reads a table of tracks that may be too large to hold, for analysis.

by_track   in groups of whole tracks, for the report
by_frame   in windows of a few frames, for the flow
ids        one number for each particle's id, in whichever chunk it comes
"""
