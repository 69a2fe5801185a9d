import numpy as np
import pandas as pd
import pytest

from pathline.simulation.movies import filmed, rendered


def test_a_spot_has_its_sum_centre_and_width():
    (volume,) = rendered(
        pd.DataFrame({"frame": [0], "x": 14.3, "y": 9.6, "z": 20.2}), (40, 20, 30), 1.5, 80, depth=2
    )
    grid = np.indices(volume.shape).reshape(3, -1)
    assert volume.sum() == pytest.approx(80, rel=1e-4)
    assert np.average(grid, 1, volume.ravel()) == pytest.approx([20.2, 9.6, 14.3], abs=1e-3)
    assert np.diag(np.cov(grid, aweights=volume.ravel(), ddof=0)) == pytest.approx(
        np.array([9, 2.25, 2.25]) + 1 / 12, rel=1e-3
    )


def test_the_signal_to_noise_ratio_is_at_the_peak():
    truth = pd.DataFrame({"frame": range(1500), "x": 4.0, "y": 4.0})
    peak = filmed(truth, (9, 9), np.random.default_rng(0), snr=4)[:, 4, 4]
    assert (peak.mean() - 20) / peak.std() == pytest.approx(4, rel=0.06)
