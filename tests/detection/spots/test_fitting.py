import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from pathline.detection.spots.model import SPOT, FitImage, SpotPrior
from pathline.detection.spots.multi_emitter import fit_emitters
from pathline.simulation.movies import rendered

SHAPE = (21, 24)


def picture(unknowns):
    flux, size, x, y = np.reshape(unknowns, (-1, 4)).T
    return rendered(pd.DataFrame({"frame": 0, "x": x, "y": y}), SHAPE, size, flux)


@pytest.mark.parametrize(
    "truth",
    [
        [900, 1.3, 10.3, 9.8],
        [900, 1.3, 9.3, 9.8, 700, 1.4, 13.1, 11.2],
        [900, 1.3, 22.2, 19.4],  # the lanes run past the end of the row
        [6000, 3.0, 15.3, 9.8],  # a row takes two sets of lanes
    ],
)
def test_the_fit_and_its_errors_are_those_of_a_general_solver(truth):
    signal = (picture(truth) + np.random.default_rng(0).normal(size=SHAPE)).astype(np.float32)
    exact = optimize.least_squares(
        lambda unknowns: (picture(unknowns) - signal).ravel(), truth, x_scale="jac"
    )
    errors = np.sqrt(np.diag(np.linalg.inv(exact.jac.T @ exact.jac))).reshape(-1, 4)
    wanted = exact.x.reshape(-1, 4)

    seeds = np.zeros(len(wanted), SPOT)
    usual = 1.15 * truth[1]
    seeds["flux"], seeds["peak"], seeds["position"][:, :2] = 0.55 * truth[0], 50, wanted[:, 2:].round()
    image = FitImage(signal, signal.copy(), np.ones_like(signal), np.zeros(signal.shape, bool))
    spots = fit_emitters(image, SpotPrior((usual, usual, 1.0), 2, offset_spread=0.001), seeds, 4.0).spots
    found = np.column_stack([spots["flux"], usual * np.exp(spots["scale"]), spots["position"][:, :2]])

    assert (abs(found - wanted) < 0.5 * errors).all()
    assert spots["error"][:, :2] == pytest.approx(errors[:, 2:], rel=0.1)
    assert abs(image.residual - (signal - picture(found))).max() < 0.3
