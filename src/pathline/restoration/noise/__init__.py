"""A picture's noise: measured, repaired where it is a defect, and made white.

defects.py        what is repaired first: impulses.py and stripes.py
whitening.py      the change of units after which the noise is white, and its learning
estimation.py     the noise level function and the fine spectrum, from flat windows
pyramid.py        the spectrum of noise that is correlated over several pixels
spectrum.py       a spectrum, and the filter that whitens it
stabiliser.py     variance-stabilising transforms: by level, for photons, for disparities
variance_map.py   noise that changes over the picture
"""
