"""A rig adjusted to the matches of its own particles (Wieneke's volume self-calibration, 2008).

The particles' places are unknown, so some changes of the rig leave the rays meeting as well as before:
a shift, turn or scaling of the whole scene, and nearly so the depth of a narrow stereo pair. For a change v
of the terms let v' D v be the squared motion of the pictures, and v' N v what is left of it once the
particles follow. The solutions of N v = lambda D v with a small lambda are what the matches cannot see.
They are held: of all corrections that differ by them, that which moves the pictures least is taken.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from pathline.calibration.bundle import OUTLIER, Bundle, adjust, lengths, linearise, student_loss
from pathline.calibration.observations import Observations, point_poses
from pathline.calibration.parameters import (
    AFFINITY,
    CENTRE,
    COUNT,
    PINHOLE,
    POINTING,
    TANGENTIAL,
    SensorModel,
    TurningModel,
    model_about,
)
from pathline.calibration.selection import block_folds, held_out_residuals
from pathline.sensors.bearing import Bearing
from pathline.sensors.rig import Sensor

FAMILIES = {
    "pointing": POINTING,
    "pose and focal length": PINHOLE,
    "pose, lens and distortion": (*PINHOLE, *CENTRE, *AFFINITY, "k1", *TANGENTIAL),
}
LEAST_SEEN = 0.01  # lambda: along a fainter direction, a flaw of the model would be amplified tenfold
STIFFNESS = 1e3
REWEIGHTINGS = 30
STEPS = 6
SIGNIFICANT = 4.0  # standard errors by which a richer family must predict held-out matches better
FEWEST_ROWS = 10  # for each term of a camera that is given more than its pointing


class RefinedRig(NamedTuple):
    """The better sensors, and what was done to them."""

    sensors: list[Sensor]
    family: str
    shifts: np.ndarray  # the r.m.s. motion of each sensor's picture, in its units


def refine(sensors: tuple[Sensor, ...], seen: Observations, points: np.ndarray) -> RefinedRig:
    """Adjust the sensors to sightings of these points, in the simplest family that predicts them best."""
    best, name, noise = None, "", 1.0
    losses: np.ndarray = np.zeros(0)
    for family, terms in FAMILIES.items():
        models = tuple(
            _model(each, terms, seen.take(seen.sensor == n), points) for n, each in enumerate(sensors)
        )
        if best and all(new.free == old.free for new, old in zip(models, best.models, strict=True)):
            continue
        start = Bundle(models, np.zeros((len(models), COUNT)), seen, point_poses(points), floating=True)
        bundle = adjust(replace(start, held=_held(start)), steps=STEPS)
        noise = noise if best else bundle.noise(bundle.residuals())
        missed = lengths(held_out_residuals(linearise(bundle), block_folds(points))) / noise
        loss = np.bincount(seen.body, student_loss(missed, OUTLIER))
        if not best or (losses - loss).mean() > SIGNIFICANT * (losses - loss).std() / np.sqrt(len(loss)):
            best, name, losses = bundle, family, loss
    assert best is not None
    moved = (best.residuals() - replace(best, values=0 * best.values).residuals()) * seen.error
    squares = np.bincount(seen.sensor, np.nansum(moved**2, axis=1), len(sensors))
    shifts = np.sqrt(squares / np.maximum(np.bincount(seen.sensor, minlength=len(sensors)), 1))
    return RefinedRig(best.sensors(), name, shifts)


def _model(sensor: Sensor, terms: tuple[str, ...], seen: Observations, points: np.ndarray) -> SensorModel:
    if len(seen.row) < 3:
        return TurningModel(sensor, ())
    if isinstance(sensor, Bearing):
        return TurningModel(sensor, POINTING[: 1 if np.isnan(seen.measured[:, 1]).all() else 2])
    if not np.isnan(seen.at).all():
        return TurningModel(sensor, POINTING)
    model = model_about(sensor, points[seen.body], seen.measured)
    return replace(model, free=terms if len(seen.row) >= FEWEST_ROWS * len(terms) else POINTING)


def _held(bundle: Bundle) -> np.ndarray:
    """Return constraints that keep the correction clear of the unseen directions.

    With two sensors the correction has the least sum of squared motions. With more it has the least sum
    of each sensor's r.m.s. motion, so that one knocked camera is put back and the others stay.
    """
    jacobian, prior = linearise(bundle, noise=1.0), bundle.prior()[1]
    reduced = jacobian.reduced()
    motion = jacobian._replace(bundle=replace(bundle, floating=False)).reduced().normal + prior.T @ prior
    share, directions = eigh(reduced.normal, motion)
    unseen, visible = directions[:, share < LEAST_SEEN], directions[:, share >= LEAST_SEEN]
    step = -visible @ (reduced.gradient @ visible / share[share >= LEAST_SEEN])
    owner = np.nonzero(bundle.free())[0]
    counts = np.bincount(bundle.seen.sensor, jacobian.weight, len(bundle.models))[owner]
    metric = motion
    for _ in range(REWEIGHTINGS * (len(np.unique(owner)) > 2)):
        squares = np.bincount(owner, step * (motion @ step))[owner] / counts
        metric = motion / (counts / counts.mean() * np.sqrt(squares + 0.01))[:, None]
        step = step - unseen @ np.linalg.solve(unseen.T @ metric @ unseen, unseen.T @ metric @ step)
    return STIFFNESS * np.linalg.solve(unseen.T @ metric @ unseen, unseen.T @ metric)
