"""What a frame says of a particle without its track, so that positions stay unbiased for diffusion."""

import numpy as np

from pathline.detection.along_tracks.inversion import inverted
from pathline.detection.along_tracks.paths import Paths
from pathline.detection.along_tracks.scene import Scene, Whitened, pixel_of
from pathline.kalman.gaussian import Gaussian

MOST_ERROR = 0.5  # widths; a position that the frame gives less well than this leans on the track
# Noise also bends a faint peak, so that its variance exceeds the Cramér-Rao bound b by about this times
# (b / width)². Measured on simulated spots of 3 to 6 standard deviations.
SECOND_ORDER = 1.5
DIMMEST = 0.1  # of what its track expects: the least flux or size that is reported for a particle


def without_prior(
    change: np.ndarray, before: np.ndarray, after: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the measurement behind a Kalman update, from the posterior mean, and its covariance.

        R = (after⁻¹ - before⁻¹)⁻¹,   z - posterior = R before⁻¹ change

    It owes nothing to the prediction. R is kept below the square of four times the `scale`.
    """
    precision = inverted(before)[0]
    R = inverted(inverted(after)[0] - precision + np.diag((4 * scale) ** -2.0))[0]
    return np.einsum("nij,nj->ni", R, np.einsum("nij,nj->ni", precision, change)), R


def measured_rows(
    scene: Scene,
    frame: Whitened,
    track: np.ndarray,
    time: int,
    prior: Gaussian,
    posterior: Gaussian,
    evidence: np.ndarray,
) -> Paths:
    """Return one frame's rows, from the beliefs about each particle's unknowns before and after it."""
    axes, change = len(scene.widths), posterior.mean - prior.mean
    covariances, variance = (prior.covariance, posterior.covariance), posterior.covariance.diagonal(0, 1, 2)
    before, after = (P[:, :axes, :axes] for P in covariances)
    shift, R = without_prior(change[:, :axes], before, after, scene.widths)
    bound = R.diagonal(0, 1, 2)

    def product(part: slice, power: float) -> np.ndarray:
        """Return the exponential of `power` times the sum of these unknowns."""
        before, after = (power**2 * P[:, part, part].sum(axis=(1, 2), keepdims=True) for P in covariances)
        more = without_prior(
            power * change[:, part].sum(axis=1, keepdims=True), before, after, np.ones(1) / 2
        )[0]
        return np.exp(power * posterior.mean[:, part].sum(axis=1)) * np.maximum(1 + more[:, 0], DIMMEST)

    return Paths(
        track=track,
        time=np.full(len(track), time),
        position=posterior.mean[:, :axes] + shift,
        variance=bound * (1 + SECOND_ORDER * np.minimum(bound / scene.widths**2, MOST_ERROR**2)),
        template=posterior.mean[:, axes:],
        template_variance=variance[:, axes:].copy(),
        estimate=posterior.mean[:, :axes],
        estimate_variance=variance[:, :axes].copy(),
        flux=product(slice(axes, 2 * axes + 1), 1.0) * scene.volume,
        size=product(slice(axes + 1, axes + 3), 0.5),
        response=frame.response.take(pixel_of(posterior.mean[:, :axes], frame.response.shape)),
        evidence=evidence,
    )


def leaning(paths: Paths, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the positions to report, their variances, and the weight w of the track's estimate in each.

    The estimate's error is independent of the measurement's departure from it, so the variance is
    estimate + (1 - w)² (measurement - estimate). w is the least that keeps the error within MOST_ERROR.
    """
    extra = np.maximum(paths.variance - paths.estimate_variance, 1e-12)
    room = np.maximum((MOST_ERROR * widths) ** 2 - paths.estimate_variance, 0)
    own = np.where(paths.variance > (MOST_ERROR * widths) ** 2, np.sqrt(room / extra), 1).min(axis=1)[:, None]
    position = paths.estimate + own * (paths.position - paths.estimate)
    return position, paths.estimate_variance + own**2 * extra, 1 - own[:, 0]
