"""How far a faint peak may be trusted by its height."""

import numpy as np

from pathline.compiled import lean_kernel
from pathline.detection.protocol import CERTAIN, FAINT, SURE
from pathline.detection.spots.detector import ImageModel
from pathline.detection.spots.population import BEYOND_DOUBT
from pathline.imaging.noise import peak_rate_at

# Noise peaks let through for each real spot, for the tracks to judge. More would blur what the linker learns.
CANDIDATE_SHARE = 0.15
LEAST_CANDIDATES = 2.0  # a frame
T_SPREAD = np.pi * 3**0.5 / 2  # one over the peak of Student's t with three degrees of freedom
MOST_EVIDENCE = 12.0  # not all clutter is noise, so no height makes a spot certain
_SUPPORTS = np.array([FAINT, SURE, CERTAIN])


def candidate_threshold(model: ImageModel, sure: float) -> float:
    """Return the significance down to which peaks are offered to the linker. Lone spots need `sure`."""
    if model.population is None:
        return sure
    return min(model.threshold(max(CANDIDATE_SHARE * model.population.per_frame, LEAST_CANDIDATES)), sure)


def evidence_of(significance: np.ndarray, model: ImageModel, least: float) -> np.ndarray:
    """Return the log-likelihood ratio of a real spot against noise, for peaks that reached `least`.

    Real spots' log significance is taken as Student-t with three degrees of freedom, since spots fade.
    """
    _, centre, spread = model.population or (0, np.log(2 * least), 1.0)
    evidence = np.empty(len(significance))
    _fill_evidence(significance, model.filter_widths, float(least), centre, spread, evidence)
    return evidence


@lean_kernel
def _fill_evidence(
    significance: np.ndarray,
    widths: np.ndarray,
    least: float,
    centre: float,
    spread: float,
    evidence: np.ndarray,
) -> None:
    all_peaks = peak_rate_at(least, widths)
    for k in range(len(significance)):
        height = min(significance[k], 3 * least)
        noise = height * peak_rate_at(height, widths) / all_peaks
        real = 1 / ((1 + ((np.log(height) - centre) / spread) ** 2 / 3) ** 2 * T_SPREAD * spread * height)
        evidence[k] = min(max(np.log(real / noise), -MOST_EVIDENCE), MOST_EVIDENCE)


def support_of(significance: np.ndarray, sure: float) -> np.ndarray:
    """Say what each peak does to confirm its track, given the threshold for lone spots."""
    return _SUPPORTS.take(np.array([sure, sure + BEYOND_DOUBT]).searchsorted(significance, "right"))
