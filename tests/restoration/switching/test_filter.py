import numpy as np
import pytest
from scipy import linalg, sparse, stats

from pathline import PathlineError
from pathline.restoration.switching.filter import Mode, SwitchingFilter

NOISE = 0.5


def random_mode(rng, pixels, size=1.0):
    root = rng.normal(size=(pixels, pixels))
    return Mode(
        0.8 * np.eye(pixels) + 0.05 * rng.normal(size=(pixels, pixels)), size * root @ root.T / pixels
    )


def dense_posterior(mode, H, measurements):
    """The last state's mean and variances, and the likelihood, from the joint Gaussian of all frames."""
    frames, pixels = len(measurements), H.shape[1]
    colouring = np.linalg.inv(np.eye((frames + 1) * pixels) - np.kron(np.eye(frames + 1, k=-1), mode.A))
    C = (colouring @ linalg.block_diag(np.eye(pixels), *[mode.Q] * frames) @ colouring.T)[pixels:, pixels:]
    y = np.ravel(measurements)
    seeing = np.kron(np.eye(frames), H)[np.isfinite(y)]
    S = seeing @ C @ seeing.T + NOISE**2 * np.eye(len(seeing))
    K = C @ seeing.T @ np.linalg.inv(S)
    y = y[np.isfinite(y)]
    return (
        (K @ y)[-pixels:],
        (C - K @ seeing @ C).diagonal()[-pixels:],
        stats.multivariate_normal(cov=S).pdf(y),
    )


@pytest.mark.parametrize("operator", [None, np.array, sparse.csr_array])
def test_the_full_filter_agrees_with_the_dense_solution(operator):
    rng = np.random.default_rng(0)
    mode, H = random_mode(rng, 6), rng.normal(size=(4, 6)) if operator else np.eye(6)
    measurements = rng.normal(size=(4, 4) if operator else (4, 2, 3))
    measurements.flat[[5, -1]] = np.nan, np.inf
    running = SwitchingFilter((2, 3), [mode], NOISE, H=operator and operator(H), start=(0, 1))
    *_, last = map(running.step, measurements)
    mean, variances, _ = dense_posterior(mode, H, measurements)
    assert last.picture.ravel() == pytest.approx(mean)
    assert last.errors.ravel() ** 2 == pytest.approx(variances)


def test_modes_are_weighed_and_collapsed_as_bayes_rule_has_it():
    rng = np.random.default_rng(1)
    modes, measurement = [random_mode(rng, 4, size) for size in (0.1, 3)], rng.normal(0, 1.5, (1, 2, 2))
    means, variances, likelihoods = map(
        np.array, zip(*(dense_posterior(m, np.eye(4), measurement) for m in modes), strict=True)
    )
    weights = likelihoods / likelihoods.sum()
    found = SwitchingFilter((2, 2), modes, NOISE, start=(0, 1)).step(measurement[0])
    assert found.probabilities.ravel() == pytest.approx(weights)
    assert found.picture.ravel() == pytest.approx(weights @ means)
    assert found.errors.ravel() ** 2 == pytest.approx(
        weights @ (variances + means**2) - (weights @ means) ** 2
    )


def naive_switching(modes, H, measurements, stay):
    """The first-order generalised pseudo-Bayesian filter in information form, a mode at a time."""
    count, pixels = len(modes), H.shape[1]
    transitions = np.where(np.eye(count), stay, (1 - stay) / (count - 1))
    x, P, probabilities = np.zeros(pixels), np.eye(pixels), np.full(count, 1 / count)
    for y in measurements:
        seen, y = H[np.isfinite(y)], y[np.isfinite(y)]
        means, covariances, weights = [], [], probabilities @ transitions
        for k, (A, Q) in enumerate(modes):
            prior = A @ P @ A.T + Q
            S = seen @ prior @ seen.T + NOISE**2 * np.eye(len(y))
            weights[k] *= stats.multivariate_normal(seen @ A @ x, S).pdf(y)
            covariances.append(np.linalg.inv(np.linalg.inv(prior) + seen.T @ seen / NOISE**2))
            means.append(covariances[k] @ (np.linalg.solve(prior, A @ x) + seen.T @ y / NOISE**2))
        probabilities = weights / weights.sum()
        x = probabilities @ means
        moments = [C + np.outer(mean, mean) for C, mean in zip(covariances, means, strict=True)]
        P = np.tensordot(probabilities, moments, 1) - np.outer(x, x)
        yield x, P.diagonal(), probabilities


@pytest.mark.parametrize("sizes", [(0.1, 0.5), (0.05, 0.2, 0.6)])
@pytest.mark.parametrize("stay", [0.6, 0.95])
@pytest.mark.parametrize("seen_through", [False, True])
def test_several_modes_over_many_frames_agree_with_the_naive_filter(sizes, stay, seen_through):
    rng = np.random.default_rng(5)
    modes = [random_mode(rng, 4, size) for size in sizes]
    H = rng.normal(size=(3, 4)) if seen_through else np.eye(4)
    measurements = rng.normal(0, 0.7, (6, len(H)))
    measurements[2, 1] = np.nan
    running = SwitchingFilter((2, 2), modes, NOISE, H=H if seen_through else None, stay=stay, start=(0, 1))
    for y, exact in zip(measurements, naive_switching(modes, H, measurements, stay), strict=True):
        found = running.step(y if seen_through else y.reshape(2, 2))
        for part, wanted in zip((found.picture, found.errors**2, found.probabilities), exact, strict=True):
            assert part.ravel() == pytest.approx(wanted)


def test_each_window_switches_as_a_filter_of_its_own_would():
    rng = np.random.default_rng(6)
    modes = [random_mode(rng, 4, size) for size in (0.05, 0.2, 1)]
    measurements = rng.normal(size=(5, 2, 4)) * [0.4, 0.4, 1.2, 1.2]
    *_, last = map(SwitchingFilter((2, 4), modes, NOISE, window=2, start=(0, 1)).step, measurements)
    for k, own in enumerate(np.s_[:2, 2:]):
        *_, (mean, _, weights) = naive_switching(modes, np.eye(4), measurements[..., own].reshape(5, 4), 0.9)
        assert last.picture[:, own].ravel() == pytest.approx(mean)
        assert last.probabilities[0, k] == pytest.approx(weights)


@pytest.mark.parametrize("step", [2, 1])
def test_windows_are_dense_solutions_fused_by_their_precision(step):
    rng = np.random.default_rng(2)
    mode, measurements = random_mode(rng, 4), rng.normal(size=(3, 2, 4))
    *_, last = map(
        SwitchingFilter((2, 4), [mode], NOISE, window=2, step=step, start=(0, 1)).step, measurements
    )
    weighted, precision = np.zeros((2, 2, 4))
    for left in range(0, 3, step):
        mean, variances, _ = dense_posterior(mode, np.eye(4), measurements[..., left : left + 2])
        weighted[:, left : left + 2] += (mean / variances).reshape(2, 2)
        precision[:, left : left + 2] += 1 / variances.reshape(2, 2)
    assert last.picture == pytest.approx(weighted / precision)


def test_as_published_each_pixel_comes_from_the_window_that_is_centred_on_it():
    rng = np.random.default_rng(7)
    modes, frames = [random_mode(rng, 9, size) for size in (0.1, 0.6)], rng.normal(size=(3, 4, 6))
    running = SwitchingFilter((4, 6), modes, NOISE, window=3, step=1, start=(0, 1), centred=True)
    *_, last = map(running.step, frames)
    for row, column in np.ndindex(4, 6):
        top, left = np.clip(row - 1, 0, 1), np.clip(column - 1, 0, 3)
        own = frames[:, top : top + 3, left : left + 3].reshape(3, 9)
        *_, (mean, variances, _) = naive_switching(modes, np.eye(9), own, 0.9)
        pixel = 3 * (row - top) + column - left
        assert last.picture[row, column] == pytest.approx(mean[pixel])
        assert last.errors[row, column] ** 2 == pytest.approx(variances[pixel])


def test_windows_see_through_an_operator():
    rng = np.random.default_rng(3)
    mode, frames = random_mode(rng, 4), rng.normal(size=(3, 4, 4))
    H = stats.ortho_group.rvs(16, random_state=3)
    direct, turned = (
        SwitchingFilter((4, 4), [mode], NOISE, window=2, H=each, start=(0, 1)) for each in (None, H)
    )
    for frame in frames:
        assert turned.step(H @ frame.ravel()).picture == pytest.approx(direct.step(frame).picture, abs=1e-6)


def test_coupling_carries_a_picture_from_one_window_into_the_next():
    from_the_left = np.eye(16).reshape(4, 4, 16)[1:3, 0:2].reshape(4, 16)
    picture = np.arange(16.0).reshape(4, 4)
    running = SwitchingFilter((4, 4), [Mode(from_the_left, 0.1)], NOISE, window=2, start=(picture, 0.3))
    predicted = running.step(np.full((4, 4), np.nan))
    assert predicted.picture[:, 1:] == pytest.approx(picture[:, :-1])
    assert predicted.errors**2 == pytest.approx(np.full((4, 4), 0.4))


def test_each_window_finds_its_own_mode_with_no_prior_given():
    rng = np.random.default_rng(4)
    clean = 1000 + np.cumsum(rng.normal(size=(12, 4, 8)) * np.repeat([0.01, 2], 4), axis=0)
    running = SwitchingFilter((4, 8), [Mode(1, 0.01**2), Mode(1, 4)], NOISE, window=4)
    *_, last = map(running.step, clean + rng.normal(0, NOISE, clean.shape))
    assert last.probabilities[0] == pytest.approx(np.eye(2), abs=0.01)
    assert np.abs(last.picture - clean[-1])[:, :4].mean() < NOISE / 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"modes": []}, "no modes"),
        ({"modes": [Mode(np.eye(3), 1)]}, "16 rows"),
        ({"modes": [Mode(np.ones((16, 17)), 1)]}, "17 columns"),
        ({"modes": [Mode(1, -1)]}, "no covariance"),
        ({"modes": [Mode(np.nan, 1)]}, "finite"),
        ({"noise": 0}, "above 0"),
        ({"window": 5}, "from 1 to 4"),
        ({"window": 2, "step": 3}, "step"),
        ({"stay": 1}, "between 0 and 1"),
        ({"H": np.eye(3)}, "16 columns"),
        ({"shape": (512, 512)}, "smaller windows"),
        ({"start": (np.zeros(3), 1)}, "start's mean"),
        ({"shape": (4, 5)}, "measurement has shape"),
    ],
)
def test_mistakes_are_named(change, words):
    with pytest.raises(PathlineError, match=words):
        SwitchingFilter(**{"shape": (4, 4), "modes": [Mode(1, 1)], "noise": 1, **change}).step(
            np.zeros((4, 4))
        )
