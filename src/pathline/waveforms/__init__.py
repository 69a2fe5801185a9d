"""Sources from waveforms: delays, Doppler shifts, directions and positions."""

from pathline.waveforms.beams import Antennas, crossings
from pathline.waveforms.correlator import (
    WEIGHTINGS,
    Detection,
    PairResult,
    Search,
    correlate_pair,
    surface_cells,
)
from pathline.waveforms.geometry import GeodeticArray, ReceiverArray
from pathline.waveforms.grouping import Tdoa, group_sources
from pathline.waveforms.location import Fix
from pathline.waveforms.sources import KINDS, locate
from pathline.waveforms.spectra import resample
from pathline.waveforms.surface import Surface, phasor

__all__ = [
    "KINDS",
    "WEIGHTINGS",
    "Antennas",
    "Detection",
    "Fix",
    "GeodeticArray",
    "PairResult",
    "ReceiverArray",
    "Search",
    "Surface",
    "Tdoa",
    "correlate_pair",
    "crossings",
    "group_sources",
    "locate",
    "phasor",
    "resample",
    "surface_cells",
]
