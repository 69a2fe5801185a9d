"""Bearings-only tracking: a source's range from one moving observer."""

from pathline.bearings_only.bearings import RUN, Bearings, noise_of, outliers_of
from pathline.bearings_only.errors import BearingErrors
from pathline.bearings_only.filter import OBSERVABLE, RangeEstimate, RangeFilter
from pathline.bearings_only.smoother import smoothed

__all__ = [
    "OBSERVABLE",
    "RUN",
    "BearingErrors",
    "Bearings",
    "RangeEstimate",
    "RangeFilter",
    "noise_of",
    "outliers_of",
    "smoothed",
]
