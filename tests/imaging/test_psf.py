import numpy as np
import pytest

from pathline.compiled import kernel
from pathline.imaging.psf import BY_LOG_WIDTH, BY_POSITION, SHARE, fill_profile, render


def test_a_point_is_a_gaussian_summed_over_fine_steps():
    y, x = (np.mgrid[:600, :800] + 0.5) / 50 - 0.5
    fine = np.exp(-0.5 * (((x - 9.3) / 1.2) ** 2 + ((y - 0.6) / 0.7) ** 2)) / (2 * np.pi * 1.2 * 0.7)
    wanted = 30 * fine.reshape(12, 50, 16, 50).mean(axis=(1, 3))
    assert render((12, 16), np.array([[9.3, 0.6]]), np.array([1.2, 0.7]), 30) == pytest.approx(
        wanted, abs=1e-3
    )


@kernel
def fill(centre, width, profile):
    fill_profile(centre, width, 0, 20, profile)


@pytest.mark.parametrize("width", [0.3, 1.3])
def test_the_compiled_profile_and_its_derivatives_are_those_of_the_exact_one(width):
    def exact(centre, width):
        return render((20,), np.array([[centre]]), width, 1.0)

    fill(18.3, width, profile := np.zeros((3, 32), np.float32))
    assert not profile[SHARE, 20:].any()
    profile = profile[:, :20]
    assert profile[SHARE] == pytest.approx(exact(18.3, width), abs=2e-6)
    assert profile[BY_POSITION] == pytest.approx(
        (exact(18.30001, width) - exact(18.3, width)) / 1e-5, abs=1e-4
    )
    assert profile[BY_LOG_WIDTH] == pytest.approx(
        (exact(18.3, width * 1.00001) - exact(18.3, width)) / 1e-5, abs=1e-4
    )
