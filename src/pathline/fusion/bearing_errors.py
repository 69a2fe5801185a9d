"""The errors that the bearings of a fix share: each observer's bias, and errors that last.

In units of each bearing's nominal variance, two bearings that one observer takes of one source have

    cov(e_i, e_j) = scale [δ_ij + lasting exp(-φ_ij / angle)] + var(bias)

where φ is the angle between their directions. So repeats from one place share an error, as do
neighbours along a path; a wide `angle` turns the whole fix. The bias is the same in all of the
observer's fixes. All are learned by restricted maximum likelihood (REML), from the contrasts of each
fix: the combinations of its bearings that do not depend on where the source is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from pathline.kalman.gaussian import Gaussian
from pathline.kalman.least_squares import variance_factor

# The angles, in radians, over which errors are tried as lasting.
ANGLES = np.radians([0.3, 2.0, 10.0, 40.0, 160.0])
# The least and the greatest variance that lasts, over the variance that is fresh in each bearing.
LASTING_LIMITS = (0.03, 1e6)
# The standard deviations that are tried for the observers' biases, in radians.
BIASES = np.radians(np.geomspace(1e-3, 45, 40))
# Lasting errors, or biases, are believed if they lower the deviance by this: white noise seldom does.
PENALTY = 6.0
# Repeats whose shared error nothing can show are taken to share as much as they scatter.
UNSEEN_LASTING = 1.0


class Looks(NamedTuple):
    """The means of the angles that one observer took of one fix from one place, in order of fix.

    `miss` is the reading less the fix's angle, and `gradient` that angle's slope with the position; both
    are multiplied by `root`, the root of the mean's nominal precision. `channel` numbers the observers'
    azimuths and elevations. `scatter` is the chi-squared of the `size` bearings about their mean.
    """

    fix: np.ndarray
    channel: np.ndarray
    size: np.ndarray
    root: np.ndarray
    miss: np.ndarray
    gradient: np.ndarray
    direction: np.ndarray
    scatter: np.ndarray

    def batches(self) -> Iterator[np.ndarray]:
        """Yield the looks (fixes, k) of the fixes that have k of them, for each k."""
        _, firsts, sizes = np.unique(self.fix, return_index=True, return_counts=True)
        for size in np.unique(sizes):
            yield firsts[sizes == size, None] + np.arange(size)

    def shared(self, batch: np.ndarray, angle: float) -> np.ndarray:
        """Return the covariance (fixes, k, k) that lasting errors of unit variance give to `miss`."""
        direction, channel, size = self.direction[batch], self.channel[batch], np.sqrt(self.size[batch])
        chords = np.sqrt(np.maximum(2 - 2 * direction @ direction.transpose(0, 2, 1), 0))
        same = channel[:, :, None] == channel[:, None]
        return same * np.exp(-chords / angle) * size[:, :, None] * size[:, None]


class SharedErrors(NamedTuple):
    """The model above. `bias` has a value for each channel, in radians, or is None if none shows.

    `spare` and `bias_spare` are the degrees of freedom behind the two variances. `checked` is false if the
    bearings could not show whether their repeats share an error.
    """

    scale: float = 1.0
    lasting: float = 0.0
    angle: float = float(ANGLES[0])
    bias: Gaussian | None = None
    spare: float = 0.0
    bias_spare: float = np.inf
    checked: bool = True

    @property
    def total(self) -> float:
        """Return one bearing's variance without the bias, over its nominal variance."""
        return self.scale * (1 + self.lasting)

    @property
    def bias_errors(self) -> np.ndarray:
        """Return the biases' standard errors."""
        return np.sqrt(np.diag(self.bias.covariance)) if self.bias else np.zeros(0)

    def design_effect(self, looks: Looks) -> np.ndarray:
        """Return the factor by which sharing errors with others lessens the worth of each look's bearings."""
        effect = np.ones(len(looks.fix))
        for batch in looks.batches():
            size = np.sqrt(looks.size[batch])
            alike = (looks.shared(batch, self.angle) @ size[..., None])[..., 0] / size
            effect[batch] = (1 + self.lasting * alike) / (1 + self.lasting)
        return effect

    def covariances(self, looks: Looks, weight: np.ndarray, fixes: int) -> tuple[np.ndarray, np.ndarray]:
        """Compute each fix's sandwich covariance under these weights, and its degrees of freedom."""
        axes = looks.gradient.shape[1]
        noise, bias = np.full((fixes, axes, axes), np.nan), np.zeros((fixes, axes, axes))
        for batch in looks.batches():
            root, fix = np.sqrt(weight[batch]), looks.fix[batch[:, 0]]
            gain = np.linalg.pinv(looks.gradient[batch] * root[..., None]) * root[:, None]
            errors = np.eye(batch.shape[1]) + self.lasting * looks.shared(batch, self.angle)
            noise[fix] = self.scale * gain @ errors @ gain.transpose(0, 2, 1)
            if self.bias:
                gain, channel = gain * looks.root[batch][:, None], looks.channel[batch]
                errors = self.bias.covariance[channel[:, :, None], channel[:, None]]
                bias[fix] = gain @ errors @ gain.transpose(0, 2, 1)
        share = np.trace(bias, axis1=1, axis2=2) / np.trace(noise + bias, axis1=1, axis2=2)
        inverse = share**2 / self.bias_spare + (1 - share) ** 2 / max(self.spare, 1)  # Satterthwaite
        return noise + bias, 1 / np.maximum(inverse, 1e-9)


class _Contrasts(NamedTuple):
    """Independent contrasts: each has variance scale (1 + lasting x gain), and mean design @ bias."""

    values: np.ndarray
    gains: np.ndarray
    design: sparse.csr_array
    weights: np.ndarray


def learn_shared_errors(looks: Looks, channels: int, worth: np.ndarray, least: float) -> SharedErrors:
    """Learn the likeliest model. A fix counts as its `worth`, and the model's `total` is at least `least`."""
    scatter, repeats = float(looks.scatter.sum()), float((looks.size - 1).sum())
    contrasts = [_contrasts(looks, angle, channels, worth) for angle in ANGLES]
    if not len(contrasts[0].values):
        if not repeats:
            return SharedErrors()
        scale = max(scatter / repeats, least / (1 + UNSEEN_LASTING))
        return SharedErrors(scale, UNSEEN_LASTING, spare=repeats, checked=False)
    found = [_judged(contrasts[0], SharedErrors(), scatter, repeats, least)]
    for angle, each in zip(ANGLES, contrasts, strict=True):

        def judged(log: float, angle: float = angle, each: _Contrasts = each) -> tuple[float, SharedErrors]:
            return _judged(
                each, SharedErrors(lasting=float(np.exp(log)), angle=angle), scatter, repeats, least
            )

        best = optimize.minimize_scalar(
            lambda log: judged(log)[0], bounds=np.log(LASTING_LIMITS), options={"xatol": 0.05}
        )
        found.append(judged(best.x))
    return min(found, key=lambda pair: pair[0])[1]


def _contrasts(looks: Looks, angle: float, channels: int, worth: np.ndarray) -> _Contrasts:
    values, gains, weights, designs = [np.zeros(0)], [np.zeros(0)], [np.zeros(0)], []
    axes = looks.gradient.shape[1]
    for batch in looks.batches():
        if (size := batch.shape[1]) <= axes:
            continue
        basis = np.linalg.qr(looks.gradient[batch], "complete")[0][..., axes:]
        gain, turn = np.linalg.eigh(basis.transpose(0, 2, 1) @ looks.shared(batch, angle) @ basis)
        rows = (basis @ turn).transpose(0, 2, 1).reshape(-1, size)
        each = batch.repeat(size - axes, axis=0)
        values.append((rows * looks.miss[each]).sum(axis=1))
        gains.append(np.maximum(gain.ravel(), 0))
        weights.append(worth[looks.fix[each[:, 0]]])
        entries = (
            (rows * looks.root[each]).ravel(),
            looks.channel[each].ravel(),
            size * np.arange(len(rows) + 1),
        )
        designs.append(sparse.csr_array(entries, (len(rows), channels)))
    design = sparse.vstack(designs, "csr") if designs else sparse.csr_array((0, channels))
    return _Contrasts(np.concatenate(values), np.concatenate(gains), design, np.concatenate(weights))


def _judged(
    contrasts: _Contrasts, errors: SharedErrors, scatter: float, repeats: float, least: float
) -> tuple[float, SharedErrors]:
    """Return the deviance, log|V| + χ² with penalties, and the errors at their best scale and biases."""
    values, gains, design, weights = contrasts
    variances = 1 + errors.lasting * gains
    precisions, count = weights / variances, weights.sum() + repeats
    information, axes = np.linalg.eigh((design.T @ design.multiply(precisions[:, None])).toarray())
    information, pull = np.maximum(information, 0), axes.T @ (design.T @ (precisions * values))
    total, floor = scatter + precisions @ values**2, max(least / (1 + errors.lasting), 1e-12)
    # The biases' variance is counted in units of the scale, so that the best scale has a closed form.
    priors = np.append(0, BIASES**2 / max(total / count, floor))[:, None]
    posteriors = priors / (1 + priors * information)
    chi_squared = np.maximum(total - posteriors @ pull**2, 0)
    scales = np.maximum(chi_squared / count, floor)
    deviances = count * np.log(scales) + chi_squared / scales + np.log1p(priors * information).sum(axis=1)
    best = int(np.argmin(deviances + PENALTY * (priors[:, 0] > 0)))
    errors = errors._replace(
        scale=float(scales[best]), spare=float(weights.sum() if errors.lasting else count)
    )
    if best:
        covariance = (axes * posteriors[best]) @ axes.T
        shown = float(((posteriors[best] * information) ** 2).sum())
        bias = Gaussian(covariance @ axes @ pull, errors.scale * covariance)
        errors = errors._replace(bias=bias, bias_spare=max(shown, 1.0))
    elif least and not errors.lasting:
        errors = errors._replace(scale=variance_factor(total, count))
        if errors.scale == 1:
            errors = errors._replace(spare=np.inf)
    penalty = PENALTY * (bool(best) + bool(errors.lasting))
    return float(deviances[best] + weights @ np.log(variances) + penalty), errors
