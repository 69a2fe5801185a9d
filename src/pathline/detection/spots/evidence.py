"""How far a faint peak may be trusted: before linking by its height, and afterwards by its track."""

import numpy as np

from pathline.detection.spots.detector import Detector
from pathline.detection.spots.population import BEYOND_DOUBT
from pathline.imaging.noise import peak_rate

# Noise peaks let through for each real spot, for the tracks to judge. More would blur what the linker learns.
CANDIDATE_SHARE = 0.15
LEAST_CANDIDATES = 2.0  # a frame
T_SPREAD = np.pi * 3**0.5 / 2  # one over the peak of Student's t with three degrees of freedom
MOST_EVIDENCE = 12.0  # not all clutter is noise, so no height makes a spot certain


def candidate_threshold(detector: Detector, sure: float) -> float:
    """The significance down to which peaks are offered to the linker, given the threshold for lone spots."""
    if detector.population is None:
        return sure
    return min(
        detector.threshold(max(CANDIDATE_SHARE * detector.population.per_frame, LEAST_CANDIDATES)), sure
    )


def evidence_of(significance: np.ndarray, detector: Detector, least: float) -> np.ndarray:
    """The log-likelihood ratio of a real spot against a noise peak, for peaks that reached `least`.

    Real spots' log significance is taken as Student-t with three degrees of freedom, since spots fade.
    """
    widths, height = detector.filter_widths, np.minimum(significance, 3 * least)
    log_noise = np.log(height * peak_rate(height, widths) / peak_rate(np.array(least), widths))
    _, centre, spread = detector.population or (0, np.log(2 * least), 1.0)
    log_real = -2 * np.log1p(((np.log(height) - centre) / spread) ** 2 / 3) - np.log(
        T_SPREAD * spread * height
    )
    return np.clip(log_real - log_noise, -MOST_EVIDENCE, MOST_EVIDENCE)


def votes(
    significance: np.ndarray, real: np.ndarray, sure: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's support and belief, to be summed along its track. `real` is the linker's probability."""
    return (significance >= sure) * 1.0 + (significance >= sure + BEYOND_DOUBT), real - 0.5


def confirmed(support: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """Which tracks are not clutter, from their sums of `votes`.

    Faint peaks can line up by chance, or stay put on a fixed pattern of the sensor. So a track also needs
    two spots that pass the threshold by themselves, or one that is beyond doubt.
    """
    return (belief > 0) & (support >= 2)
