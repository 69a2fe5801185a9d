"""What the movie's particles look like: a Gaussian prior on the template, its log height and shape."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pathline.detection.along_tracks.paths import Paths
from pathline.detection.along_tracks.template import covariances, unknown_count
from pathline.kalman.gaussian import Gaussian, update

LEAST_ROWS = 5  # of a track that is learned from
LEAST_TRACKS = 12  # so many outweigh a guess
LEAST_SPREAD = 0.04  # by which particles may differ, however alike the tracks are
GUESSED_SPREAD = 0.15  # by which they are taken to differ before there are tracks
TRIMMED = 0.01  # tracks that are so improbable are left out
CHANGE_FRAMES = 100  # a particle takes so long to become any other
LEAST_CHANGE = 0.008  # of a template in one frame
DISCOUNT = 4.0  # on the variance of a template that the same pixels gave
ODD = 3.0  # standard deviations from which a particle is of another kind,
ODD_HEIGHT_SPREAD = 0.4  # whose log height is only known to this
HALVES = 6.0  # the chi-squared by which one particle must be more usual than two, to replace them
PAIR_FLUX = (1.5, 2.7)  # times the usual: a particle so bright, and
PAIR_LENGTH = 1.2  # longer than this, and
PAIR_WIDTH = 1.15  # no wider than this, is two usual ones


class Appearance(NamedTuple):
    """The prior, and the covariance of a template's change in one frame."""

    mean: np.ndarray
    covariance: np.ndarray
    change: np.ndarray
    widths: np.ndarray  # of the usual spot

    def of_newborn(self, guess: np.ndarray, variance: np.ndarray) -> tuple[Gaussian, np.ndarray]:
        """Return the templates that these guesses amount to, and which are unlike the movie's particles."""
        identity, deviation = np.eye(len(self.mean)), guess - self.mean
        odd = (deviation**2 > ODD**2 * (variance + self.covariance.diagonal())).any(axis=1)
        loose = np.diag([ODD_HEIGHT_SPREAD, *[GUESSED_SPREAD] * (len(self.mean) - 1)]) ** 2
        prior = Gaussian(
            np.where(odd[:, None] & (variance < 1), guess, self.mean),
            self.covariance + odd[:, None, None] * loose,
        )
        return update(
            prior, guess - prior.mean, identity, DISCOUNT * variance[..., None] * identity
        ).belief, odd

    def are_halves(self, pairs: np.ndarray, whole: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Say whether each pair of templates, with these covariances, is far less usual than its sum."""
        deviation = np.array([*pairs, whole]) - self.mean
        spread = self.covariance + np.array([*covariance, covariance.mean(axis=0)])
        one, other, both = (deviation * np.linalg.solve(spread, deviation[..., None])[..., 0]).sum(axis=-1)
        return (both < special.chdtri(len(self.mean), TRIMMED / 10)) & (both + HALVES < one + other)

    def as_pairs(self, paths: Paths) -> tuple[Paths, np.ndarray]:
        """Return the rows with each unresolved pair as two, and the row that each comes from.

        Two particles that travel side by side look like one, which only a movie of like particles gives away.
        """
        axes = paths.position.shape[1]
        excess = (paths.template - self.mean)[:, : 1 + axes].sum(axis=1)
        least = max(np.log(PAIR_FLUX[0]), ODD * np.sqrt(self.covariance[: 1 + axes, : 1 + axes].sum()))
        heavy = np.flatnonzero((excess > least) & (excess < np.log(PAIR_FLUX[1])))
        squares, directions = np.linalg.eigh(covariances((paths.template[heavy] - self.mean)[:, 1:], axes))
        long = (squares[:, -1] > PAIR_LENGTH**2) & (squares[:, -2] < PAIR_WIDTH**2)
        half = directions[long, :, -1] * np.sqrt(squares[long, -1:] - 1) * self.widths
        source = np.append(np.arange(len(excess)), heavy[long])
        seeds, halves = paths.take(source), np.append(heavy[long], np.arange(len(excess), len(source)))
        seeds.estimate[halves] += np.vstack([half, -half])
        seeds.template[halves] = self.mean
        return seeds, source


def learn_appearance(paths: Paths, widths: np.ndarray, usual_height: float, flicker: float) -> Appearance:
    """Take one step of expectation-maximisation on each track's last template, without the outliers.

    `usual_height` serves if there is no track. `flicker` is the variance of a log height's change in a frame.
    """
    axes = paths.position.shape[1]
    size = unknown_count(axes) - axes
    last = np.flatnonzero(np.diff(paths.track, append=-1))
    long = np.diff(last, prepend=-1) >= LEAST_ROWS
    last = last[long] if long.any() else last
    templates, variance = paths.template[last], paths.template_variance[last]
    mean = np.median(templates, axis=0) if len(last) else np.append(np.log(usual_height), np.zeros(size - 1))
    guess = np.diag([ODD_HEIGHT_SPREAD, *[GUESSED_SPREAD] * (size - 1)]) ** 2
    covariance, floor = guess, LEAST_SPREAD**2 * np.eye(size)
    if len(last) >= LEAST_TRACKS:
        deviation, kept = templates - mean, np.ones(len(last), bool)
        for _ in range(4):
            covariance = deviation[kept].T @ deviation[kept] / kept.sum() + floor
            distance = (deviation @ np.linalg.inv(covariance) * deviation).sum(axis=1)
            kept = distance <= max(special.chdtri(size, TRIMMED), np.median(distance))
        covariance = covariance + np.diag(np.median(variance, axis=0))
    change = covariance / CHANGE_FRAMES + LEAST_CHANGE**2 * np.eye(size)
    change[0, 0] += flicker
    return Appearance(mean, covariance, change, widths)
