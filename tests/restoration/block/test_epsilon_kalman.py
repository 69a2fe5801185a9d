from itertools import islice

import numpy as np
import pytest
from scipy import linalg, ndimage, signal

from pathline.restoration.block import epsilon_kalman
from pathline.simulation.pictures import leaves, square_on_plane

SKEWED = np.array([[0, 1, 0], [1, 4, 3], [0, 2, 1]]) / 12


def restored(picture, psf=None, bound=epsilon_kalman.BOUND):
    return epsilon_kalman.restore(picture, np.ones(picture.shape, bool), psf, bound)


def test_without_blur_the_matrices_have_the_papers_sizes():
    model = epsilon_kalman.state_space(0.1, 0.1, 1.0, np.ones((1, 1)))
    assert model.A.shape == (8, 8)
    assert (np.eye(8)[4:] == model.H).all()


def test_the_blur_matrix_is_a_convolution():
    model = epsilon_kalman.state_space(0.1, 0.1, 1.0, SKEWED)
    strip = np.random.default_rng(0).normal(size=(8, 3 + epsilon_kalman.BLURRED_LAG))
    assert model.H @ strip.T.ravel() == pytest.approx(signal.convolve2d(strip, SKEWED, "valid")[:, -1])


@pytest.mark.parametrize("psf", [np.ones((1, 1)), SKEWED])
def test_with_no_bound_it_is_the_dense_solution(psf):
    A, Q, H, P, output, lead = model = epsilon_kalman.state_space(0.3, 0.1, 1.25, psf)
    picture = np.random.default_rng(1).normal(size=(9, 6))
    found = epsilon_kalman.filter_strips(picture, model, np.inf)
    steps, top = epsilon_kalman.RUN_IN + 2, 4 - len(H) // 2
    strip = np.pad(picture[top : top + len(H)], [(0, 0), (epsilon_kalman.RUN_IN, 0)], mode="symmetric")
    colouring = np.linalg.inv(np.eye(steps * len(A)) - np.kron(np.eye(steps, k=-1), A))
    C = colouring @ linalg.block_diag(P, *[Q] * (steps - 1)) @ colouring.T
    seeing, level, wanted = np.kron(np.eye(steps), H), strip[len(H) // 2, 0], len(C) - len(A) + output
    weights = np.linalg.solve(seeing @ C @ seeing.T + np.eye(len(seeing)), seeing @ C[wanted])
    y = strip[:, lead : lead + steps].T.ravel()
    assert found.mean[4, 1] == pytest.approx(level + weights @ (y - level), abs=1e-3)
    assert found.variance[4, 1] == pytest.approx(C[wanted, wanted] - weights @ seeing @ C[wanted], abs=1e-3)


def test_the_gain_is_held_at_the_riccati_equations_solution():
    A, Q, H, *_ = model = epsilon_kalman.state_space(0.3, 0.1, 1.0, np.ones((1, 1)))
    P = linalg.solve_discrete_are(A.T, H.T, (Q + Q.T) / 2, np.eye(4))
    ((K, _),) = islice(epsilon_kalman.gains(model), 200, 201)
    assert pytest.approx(P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(4)), abs=1e-4) == K


@pytest.mark.parametrize(
    ("measured", "reference", "expected"),
    [(11, 12, 1), (50, 12, 2), (51, 50, 1), (11, 50, 0)],
    ids=["no edge (16)", "edge in the others (19)", "edge in all (18)", "edge in block 7 (17)"],
)
def test_the_innovation_has_the_papers_four_cases(measured, reference, expected):
    assert epsilon_kalman.innovation(np.array(measured), np.array(10), np.array(reference), 4) == expected


@pytest.mark.parametrize("height", [15, 1000])
def test_the_bound_keeps_a_step_that_the_linear_filter_blurs(height):
    clean = square_on_plane(64, height)
    noisy = np.random.default_rng(2).normal(clean)
    error = restored(noisy).mean - clean
    assert error.std() < 0.33
    assert abs(error).max() < 4
    assert abs(restored(noisy, bound=np.inf).mean - clean).max() > height / 3


def test_blur_is_undone_the_right_way_round():
    rng = np.random.default_rng(3)
    clean = 300 * leaves(rng, 64)
    noisy = rng.normal(ndimage.convolve(clean, SKEWED))
    right, turned = (
        np.std(restored(noisy, psf, np.inf).mean - clean) for psf in (SKEWED, SKEWED[::-1, ::-1])
    )
    assert right < 0.4 * np.std(noisy - clean) < turned


def test_each_axis_has_its_own_roughness_under_blur():
    rng = np.random.default_rng(4)
    clean = np.cumsum(rng.normal(0, 20, 96)) + np.zeros((64, 1))
    noisy = rng.normal(ndimage.convolve(clean, SKEWED))
    down, across, _ = epsilon_kalman.identify_blurred(noisy, SKEWED)
    assert across > 100 * down
    assert np.std(restored(noisy, SKEWED, np.inf).mean - clean) < 0.25 * np.std(noisy - clean)
