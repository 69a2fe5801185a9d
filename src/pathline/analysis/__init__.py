"""Measures finished tracks.

rows, times and units say which rows count, when they were filmed and in which units. drift, velocity,
summary, diffusion/ and flow/ give the figures that are published. quality, sums, digest and visibility give
those of the report, comparison sets movies side by side, and scoring holds tracks against the truth.
"""
