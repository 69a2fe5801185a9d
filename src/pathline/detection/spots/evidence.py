"""How far a faint peak may be trusted by its height."""

import numpy as np

from pathline.detection.protocol import CERTAIN, FAINT, SURE
from pathline.detection.spots.detector import ImageModel
from pathline.detection.spots.population import BEYOND_DOUBT
from pathline.imaging.noise import peak_rate

# Noise peaks let through for each real spot, for the tracks to judge. More would blur what the linker learns.
CANDIDATE_SHARE = 0.15
LEAST_CANDIDATES = 2.0  # a frame
T_SPREAD = np.pi * 3**0.5 / 2  # one over the peak of Student's t with three degrees of freedom
MOST_EVIDENCE = 12.0  # not all clutter is noise, so no height makes a spot certain


def candidate_threshold(model: ImageModel, sure: float) -> float:
    """The significance down to which peaks are offered to the linker, given the threshold for lone spots."""
    if model.population is None:
        return sure
    return min(model.threshold(max(CANDIDATE_SHARE * model.population.per_frame, LEAST_CANDIDATES)), sure)


def evidence_of(significance: np.ndarray, model: ImageModel, least: float) -> np.ndarray:
    """The log-likelihood ratio of a real spot against a noise peak, for peaks that reached `least`.

    Real spots' log significance is taken as Student-t with three degrees of freedom, since spots fade.
    """
    widths, height = model.filter_widths, np.minimum(significance, 3 * least)
    log_noise = np.log(height * peak_rate(height, widths) / peak_rate(np.array(least), widths))
    _, centre, spread = model.population or (0, np.log(2 * least), 1.0)
    log_real = -2 * np.log1p(((np.log(height) - centre) / spread) ** 2 / 3) - np.log(
        T_SPREAD * spread * height
    )
    return np.clip(log_real - log_noise, -MOST_EVIDENCE, MOST_EVIDENCE)


def support_of(significance: np.ndarray, sure: float) -> np.ndarray:
    """What each peak does to confirm its track, given the threshold for lone spots."""
    return np.where(significance >= sure + BEYOND_DOUBT, CERTAIN, np.where(significance >= sure, SURE, FAINT))
