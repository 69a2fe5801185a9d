import numpy as np
import pytest
from scipy import stats

from pathline.detection.protocol import CERTAIN, FAINT, SURE
from pathline.detection.spots.detector import ImageModel
from pathline.detection.spots.evidence import evidence_of, support_of
from pathline.detection.spots.model import SpotPrior
from pathline.detection.spots.population import Population


def test_evidence_is_students_density_over_that_of_a_noise_peak():
    model = ImageModel(
        (1, 9, 9), None, None, SpotPrior((2.0, 2.0, 1.0), 2), population=Population(9, 1.9, 0.3)
    )
    height = np.array([4.0, 4.6, 5.5])
    real = stats.t.pdf(np.log(height), 3, 1.9, 0.3) / height
    noise = height**2 * stats.norm.pdf(height) / (4 * stats.norm.pdf(4))
    assert evidence_of(height, model, 4.0) == pytest.approx(np.log(real / noise))


def test_support_rises_at_the_threshold_and_again_beyond_doubt():
    assert support_of(np.array([4.9, 5.0, 6.4, 6.5]), 5.0).tolist() == [FAINT, SURE, SURE, CERTAIN]
