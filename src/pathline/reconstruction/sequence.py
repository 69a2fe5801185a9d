"""Shake-The-Box on a run of frames: tracks predict the particles, and the pictures correct them.

The first frames have no tracks to go by, so the run is made twice, and reported on the way back.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree

from pathline.reconstruction.frame import Frame, Measured
from pathline.reconstruction.model import ImagingModel
from pathline.reconstruction.prediction import Predictor
from pathline.reconstruction.shaking import Particles, particles_at

CAPTURE = 1.5  # spot widths from which shaking still finds a particle
SAME = 5.0  # spot widths within which a matched point and a fitted one are one particle
PRIOR_LINKS = 0.01  # added to the shares of linked particles, so that a run with no links doubts nothing


class Reconstructed(NamedTuple):
    """The particles of a run of frames, in order of frame."""

    frame: np.ndarray
    particles: Measured
    probability: np.ndarray  # of being no ghost
    tracked: np.ndarray  # whether it was followed from the frame before or after
    unexplained: np.ndarray  # (frames, cameras): the share of the spots' squared light left over


class _Found(NamedTuple):
    position: np.ndarray
    brightness: np.ndarray  # (n, cameras)
    log_size: np.ndarray
    linked: np.ndarray  # to the frame that was reconstructed just before


def reconstruct(
    model: ImagingModel,
    pictures: Callable[[int], Sequence[np.ndarray]],
    frames: Sequence[int],
    matched: Mapping[int, np.ndarray] | None = None,
) -> Reconstructed:
    """Find the particles of these frames. One frame's pictures are held at a time, and each is read twice.

    A guided model starts each frame from the points that were `matched` in it.
    """
    predictor, forward = Predictor(np.zeros((0, 3)), frames[0] - 1), list[_Found]()
    for number in frames:
        start = _predicted(model, predictor, forward[-1], number) if forward else None
        if matched is not None and number in matched:
            start = _with_matched(model, start, matched[number])
        frame = Frame(model, pictures(number), start).complete()
        forward.append(_found(frame, predictor.advance(frame.particles.position.copy(), number)))
    predictor.turn()
    last = forward.pop()
    measured, linked, unexplained = [frame.measure()], [last.linked.copy()], [frame.unexplained()]
    for number in reversed(frames[:-1]):
        own = forward.pop()
        frame = Frame(
            model, pictures(number), _joined(model, _predicted(model, predictor, last, number), own)
        )
        frame.complete()
        last = _found(frame, before := predictor.advance(frame.particles.position.copy(), number))
        linked[-1][before[last.linked]] = True
        linked.append(last.linked | _near(last.position, own.position[own.linked], model.spot_length))
        unexplained.append(frame.unexplained())
        measured.append(frame.measure())
    particles = Measured(*map(np.concatenate, zip(*measured[::-1], strict=True)))
    return Reconstructed(
        np.repeat(frames, [len(each) for each in linked[::-1]]),
        particles,
        _share_real(particles.brightness, tracked := np.concatenate(linked[::-1])),
        tracked,
        np.array(unexplained[::-1]),
    )


def _found(frame: Frame, before: np.ndarray) -> _Found:
    return _Found(
        frame.particles.position.copy(),
        frame.particles.brightness.copy(),
        frame.particles.log_size.copy(),
        before >= 0,
    )


def _predicted(model: ImagingModel, predictor: Predictor, last: _Found, number: int) -> Particles | None:
    """Move the tracked particles to their next places. A ghost seldom has a track, and so is left behind."""
    if (predictor.error > CAPTURE * model.spot_length and not model.guided) or not last.linked.any():
        return None
    return particles_at(
        predictor.expected(number)[last.linked], last.brightness[last.linked], last.log_size[last.linked]
    )


def _joined(model: ImagingModel, predicted: Particles | None, own: _Found) -> Particles:
    """Join the particles that the later frames expect to the others that the earlier ones bore out."""
    if predicted is None:
        return particles_at(own.position, own.brightness, own.log_size)
    if model.guided:
        return _with_matched(model, predicted, own.position, own.brightness)
    extra = own.linked & ~_near(own.position, predicted.position, model.spot_length)
    return particles_at(
        np.vstack([predicted.position, own.position[extra]]),
        np.vstack([predicted.brightness, own.brightness[extra]]),
        np.append(predicted.log_size, own.log_size[extra]),
    )


def _with_matched(
    model: ImagingModel, predicted: Particles | None, points: np.ndarray, brightness: np.ndarray | None = None
) -> Particles:
    """Return these points, and the predicted particles that are none of them."""
    known = particles_at(
        points, np.ones((len(points), len(model.cameras))) if brightness is None else brightness
    )
    if predicted is None:
        return known
    extra = predicted.take(~is_among(model, predicted.position, points))
    return Particles(*map(np.concatenate, zip(known, extra, strict=True)))


def is_among(model: ImagingModel, points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Mark the points that are one of the others. A point of two views is unsure in depth."""
    return _near(points, others, SAME * model.spot_length)


def _near(points: np.ndarray, others: np.ndarray, distance: float) -> np.ndarray:
    return KDTree(others).query(points, distance_upper_bound=distance)[0] < distance


def _share_real(brightness: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """Estimate the chance of being no ghost: the share with tracks at that brightness, over the usual."""
    order, share = np.argsort(brightness, kind="stable"), np.ones(len(linked))
    if len(order):
        share[order] = isotonic_regression(linked[order].astype(float)).x + PRIOR_LINKS
        share /= np.median(share)
    return np.minimum(share, 1 - 1 / (len(share) + 2))
