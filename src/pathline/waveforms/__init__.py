"""Sources from waveforms: delays, Doppler shifts, directions and positions.

`correlate_pair` finds what two receivers share. `plan_search` prepares an array, `find_sources` applies
that plan to a window, and `locate` learns the array's errors from all the sources and fits each.

    one pair        correlator, over spectra, surface, threshold, peaks, refinement and weights
    all pairs       sources, over evidence, onsets, steering, echoes, reverberation and grouping
    short sounds    events
    the fit         choice, over location, arrivals and geometry
    scanned beams   beams
    sizing          design
"""

from pathline.waveforms.beams import Antennas, crossings
from pathline.waveforms.choice import KINDS, LocatedSources, locate
from pathline.waveforms.correlator import (
    WEIGHTINGS,
    DelaySearch,
    Detection,
    PairResult,
    correlate_pair,
    surface_cells,
)
from pathline.waveforms.events import merged, short_sounds
from pathline.waveforms.geometry import GeodeticArray, ReceiverArray
from pathline.waveforms.grouping import Tdoa
from pathline.waveforms.location import Fix, Propagation
from pathline.waveforms.sources import ArraySearch, Source, find_sources, plan_search
from pathline.waveforms.spectra import band_passed, resample
from pathline.waveforms.surface import Surface, phasor

__all__ = [
    "KINDS",
    "WEIGHTINGS",
    "Antennas",
    "ArraySearch",
    "DelaySearch",
    "Detection",
    "Fix",
    "GeodeticArray",
    "LocatedSources",
    "PairResult",
    "Propagation",
    "ReceiverArray",
    "Source",
    "Surface",
    "Tdoa",
    "band_passed",
    "correlate_pair",
    "crossings",
    "find_sources",
    "locate",
    "merged",
    "phasor",
    "plan_search",
    "resample",
    "short_sounds",
    "surface_cells",
]
