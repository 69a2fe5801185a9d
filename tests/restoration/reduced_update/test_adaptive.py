import numpy as np
import pytest
from scipy import linalg, signal

from pathline import PathlineError
from pathline.restoration.reduced_update import adaptive, halfplane
from pathline.restoration.reduced_update.adaptive import ReducedUpdate
from pathline.simulation.pictures import geometric

COEFFICIENTS = np.array([0.5, 0.1, 0.45, -0.15])  # west, north-east, north, north-west
DRIVING = 0.3


def dense_estimate(measured, width):
    """The posterior mean of every pixel given all the measurements, by one linear solve."""
    whitener = np.eye(len(measured))
    for lag, coefficient in zip(halfplane.support(1) @ [width, 1], COEFFICIENTS, strict=True):
        whitener -= coefficient * np.eye(len(measured), k=-lag)
    return np.linalg.solve(whitener.T @ whitener / DRIVING + np.eye(len(measured)), measured)


def test_the_filter_becomes_the_dense_solution_as_its_update_region_grows():
    width, measured = 9, np.random.default_rng(0).normal(0, 1.5, (40, 9))
    exact = dense_estimate(measured.ravel(), width)[-width:]
    lags, errors = halfplane.support(1) @ [width, 1], []
    for reach in (1, 2, 4):  # at 4, the region is the whole state of a picture 9 wide
        gains, _ = halfplane.steady_gains(
            COEFFICIENTS, DRIVING, lags, halfplane.region(reach) @ [width, 1], 1e-12
        )
        bank = halfplane.Bank(*(np.array([part], np.float32) for part in (COEFFICIENTS, gains, 0)))
        estimate = halfplane.scan(measured, np.zeros(measured.shape, np.uint8), bank, 1, reach)[0]
        errors.append(np.abs(estimate[-1] - exact).max())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-5


def test_gains_of_the_whole_state_solve_the_riccati_equation():
    lags = halfplane.support(1) @ [5, 1]
    F = np.eye(7, k=-1)
    F[0, lags - 1] = COEFFICIENTS
    first = np.eye(7)[:, :1]
    P = linalg.solve_discrete_are(F.T, first, DRIVING * first @ first.T, np.eye(1))
    gains, variances = halfplane.steady_gains(COEFFICIENTS, DRIVING, lags, np.arange(7), 1e-13)
    assert gains == pytest.approx(P[0] / (P[0, 0] + 1))
    assert variances == pytest.approx(P.diagonal() - P[0] * gains)


def test_the_first_order_scan_equals_the_general_one():
    rng = np.random.default_rng(1)
    measured, models = rng.normal(size=(12, 11)), rng.integers(0, 2, (12, 11), np.uint8)
    coefficients, gains = (
        np.float32([COEFFICIENTS, COEFFICIENTS[::-1]]),
        np.float32(rng.uniform(0, 0.3, (2, 5))),
    )
    bank = halfplane.Bank(coefficients, gains, np.zeros(2, np.float32))
    down, up = halfplane.scan(measured, models, bank, 1, 1)
    flat = np.float32(measured).ravel()
    states = flat.copy(), flat.copy()
    offsets = (part(1) @ [11, 1] for part in (halfplane.support, halfplane.region))
    halfplane._scan(flat, models.ravel(), bank, *offsets, *states)
    assert np.ravel([down, up]) == pytest.approx(np.ravel(states), abs=1e-5)
    turned = halfplane.scan(measured[::-1, ::-1], models[::-1, ::-1], bank, 1, 1)[0]
    assert up == pytest.approx(turned[::-1, ::-1], abs=1e-5)


def test_a_model_is_identified_without_the_bias_of_the_noise():
    rng, truth = np.random.default_rng(2), np.array([0.6, 0.05, 0.5, -0.15])
    denominator = np.zeros(130)
    denominator[0], denominator[halfplane.support(1) @ [128, 1]] = 1, -truth
    clean = signal.lfilter([1], denominator, rng.normal(0, 1.2, 128 * 128)).reshape(128, 128)
    noisy = np.float32(clean + rng.normal(size=clean.shape))
    modes = adaptive.identify(noisy, np.ones(noisy.shape, bool), ReducedUpdate("constant", 2))
    coefficients, process_noise = halfplane.predictor(modes.covariance(0), 1)
    biased, _ = halfplane.predictor(modes.covariance(0) + np.eye(36), 1)
    assert coefficients == pytest.approx(truth, abs=0.05)
    assert process_noise == pytest.approx(1.2**2, rel=0.1)
    assert np.abs(biased - truth).max() > 0.15


def restored(settings):
    clean = geometric() * 10**0.15  # 3 dB above noise of variance 1
    noisy = np.float32(clean + np.random.default_rng(3).normal(size=clean.shape))
    estimate, models = adaptive.restore(noisy, np.ones(clean.shape, bool), settings)
    return -10 * np.log10(np.mean((estimate.mean - clean) ** 2)), models


@pytest.mark.parametrize("order", [1, 2])
def test_adaptive_forms_beat_the_constant_one_and_the_papers_gain(order):
    constant, bank, chain = (restored(ReducedUpdate(form, order))[0] for form in adaptive.FORMS)
    assert constant + 1 < bank < chain
    assert chain > 10.86


def test_the_map_names_the_direction_of_each_edge():
    models = restored(ReducedUpdate(order=2))[1]
    steps = np.arange(4, 28)
    places = {
        0: (slice(25, 45), 35),
        1: (12, slice(20, 50)),
        2: (89 - steps, 57 + steps),
        3: (slice(20, 50), 12),
        4: (57 + steps, 90 + steps),
    }
    for model, place in places.items():
        assert np.mean(models[place] == model) > 0.7


def test_combined_scans_leave_a_spot_where_it_was():
    spot = np.float32(6 * np.exp(-((np.mgrid[:41, :41] - 20) ** 2).sum(axis=0) / 18))

    def lopsidedness(scans):
        mean = adaptive.restore(spot, spot > -1, ReducedUpdate("constant", scans=scans))[0].mean
        return max(np.abs(mean - mean[::-1]).max(), np.abs(mean - mean[:, ::-1]).max())

    assert lopsidedness(4) < lopsidedness(1) / 20


def test_the_chain_is_counted_from_decisions_and_overrules_weak_evidence():
    stripes = np.repeat([[0], [1]], 50, axis=1).repeat(10, axis=0).astype(np.uint8)
    chain = adaptive.learn_chain(stripes, np.array([0.5, 0.5]))
    assert chain[0b1111, 1] == pytest.approx((9 * 48 + 1) / (9 * 48 + 2))
    costs = np.float32([stripes, 1 - stripes]) * 20
    costs[:, 15, 25] = 0, 1
    assert adaptive.follow_chain(costs, np.full((16, 2), 0.5))[15, 25] == 0
    assert (adaptive.follow_chain(costs, chain) == stripes).all()


@pytest.mark.parametrize("settings", [{"form": "best"}, {"order": 3}, {"scans": 3}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(PathlineError, match="choose from"):
        ReducedUpdate(**settings)
