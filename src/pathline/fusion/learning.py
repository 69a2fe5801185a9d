"""The noise and the rates, learned from a few frames by expectation-maximisation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pathline.assignment.packing import incidence
from pathline.assignment.propagation import propagate
from pathline.fusion.candidates import candidates, charts_of
from pathline.fusion.central import Matches, decide, propose
from pathline.fusion.density import density_of
from pathline.fusion.intersect import (
    Fits,
    Sightlines,
    degrees_of_freedom,
    fit,
    joined,
    residuals,
    sightlines_of,
)
from pathline.fusion.model import GAUSSIAN, FusionModel, LikelihoodRatio, log_kernel
from pathline.fusion.sightings import Sightings
from pathline.fusion.unresolved import resolution_of, with_copies
from pathline.sensors.bearing import Bearing

SAMPLE_SIGHTINGS = 8000  # from which the model is learned
SAMPLE_FRAMES = 40  # the most frames that they come from
UNRESOLVED_FRAMES = 120  # where sightings merge, much rests on the density of the sources
PROBES = 400  # sightings whose matches tell the scale of the noise
TRIAL_NOISES = 2.0 ** np.arange(-13, -3)  # trial noises, as shares of the spread of a sensor's sightings
SCRAMBLE = 20.0  # standard deviations: far enough to break every true match
SEARCHES = 5  # for candidates, at most
ROUNDS = 3  # of weighing them after each search
NOISE_TOLERANCE = 0.02  # a noise that still moves so much in a round is far from its end, as in a crowd
TAILS = (GAUSSIAN, 12.0, 6.0, 3.0)  # degrees of freedom of Student's t, tried in turn
TAIL_EVIDENCE = 4.0  # the log-likelihood by which a heavier tail must win
PRIOR_DETECTION = 0.9  # a sensor's chance of seeing a particle, before any is counted
PRIOR_COUNT = 10.0  # that prior weighs as much as so many particles
NOISE_PRIOR_DOF = 30.0  # degrees of freedom that hold the sensors' noises in their first ratio
LEAST_WEIGHT = 0.01  # a less probable tuple says nothing of the noise
# Where nearly all sightings are clutter, tuples with a miss are too faint to count; this share is assumed.
UNSEEN_MISSES = 0.2


class _Weighed(NamedTuple):
    lines: Sightlines
    fits: Fits
    probability: np.ndarray


def sample_frames(
    sightings: Sightings, wanted: int = SAMPLE_SIGHTINGS, most: int = SAMPLE_FRAMES
) -> list[Sightings]:
    """Choose frames from all through the input, with about `wanted` sightings in all."""
    frames = sightings.frames()
    count = min(max(round(wanted * len(frames) / len(sightings)), 1), most, len(frames))
    shared = [
        rows for rows in frames if sightings.sensor[rows.start] != sightings.sensor[rows.stop - 1]
    ] or frames
    picks = np.unique(((np.arange(count) + 0.5) * len(shared) / count).astype(int))
    return [sightings.take(shared[pick]) for pick in picks]


def scrambled(sightings: Sightings, noise: np.ndarray) -> Sightings:
    """Move each sighting at random, so that whatever still matches does so by chance."""
    shifts = np.random.default_rng(0).normal(0, SCRAMBLE, sightings.measured.shape)
    return replace(
        sightings,
        measured=sightings.measured + shifts * np.hypot(noise[sightings.sensor, None], sightings.error),
    )


def learn_fusion(sightings: Sightings, start: FusionModel | None = None) -> FusionModel:
    """Learn the model from a bounded sample of the frames, perhaps starting from an earlier model."""
    model = learn(sample_frames(sightings), start)
    if start is None and (resolution := resolution_of(sightings, model.noise)).any():
        frames = sample_frames(sightings, most=UNRESOLVED_FRAMES)
        return learn(frames, replace(_first_model(frames), noise=model.noise, resolution=resolution))
    return model


def learn(frames: list[Sightings], start: FusionModel | None = None) -> FusionModel:
    """Learn the model of the frames. A noise that the rig states is kept."""
    model = _first_model(frames)
    unknown = np.array([sensor.noise is None for sensor in frames[0].rig.sensors])
    if start is not None:
        model = replace(start, outlines=model.outlines)
    elif unknown.any():
        model = replace(model, noise=_rough_noise(frames, model, unknown))
    frames = [with_copies(frame, model.resolution) for frame in frames]
    rays = [frame.rays() for frame in frames]
    for _ in range(SEARCHES):
        searched = model
        lines = [sightlines_of(frame, model.noise, own) for frame, own in zip(frames, rays, strict=True)]
        found = [propose(each, model)[0] for each in lines]
        for _ in range(ROUNDS):
            weighed = [
                _weigh(each, _refitted(each, fits), model) for each, fits in zip(lines, found, strict=True)
            ]
            last, model = model, _with_noise(_with_rates(model, weighed), weighed, unknown, searched)
            lines = [sightlines_of(frame, model.noise, own) for frame, own in zip(frames, rays, strict=True)]
        if (
            np.abs(np.log(model.noise / searched.noise)).max() < 0.25
            and abs(np.log(model.noise / last.noise).mean()) < NOISE_TOLERANCE
            and model.gates[3] < 1.5 * searched.gates[3]
        ):
            break
    return model


def chance_matches(frames: list[Sightings], model: FusionModel) -> list[tuple[Sightlines, Matches]]:
    """Fuse the frames once they are scrambled, with the same noise and with rates learned anew."""
    frames = [scrambled(frame, model.noise) for frame in frames]
    model = replace(_first_model(frames), noise=model.noise, tail=model.tail, resolution=model.resolution)
    frames = [with_copies(frame, model.resolution) for frame in frames]
    found = [(lines := sightlines_of(frame, model.noise), propose(lines, model)[0]) for frame in frames]
    for _ in range(ROUNDS):
        model = _with_rates(model, [_weigh(lines, fits, model) for lines, fits in found])
    return [(b, decide(fits, LikelihoodRatio(model, b)(fits), b.sightings, "auto")) for b, fits in found]


def _first_model(frames: list[Sightings]) -> FusionModel:
    """Assume that all is spread evenly, a quarter is clutter, and an unknown noise is half the field."""
    rig, volume = frames[0].rig, frames[0].volume
    sensor, measured = (
        np.concatenate([getattr(frame, name) for frame in frames]) for name in ("sensor", "measured")
    )
    counts = (np.bincount(sensor, minlength=len(rig.sensors)) + 1) / len(frames)
    noise, densities = [], []
    for number, each in enumerate(rig.sensors):
        own = measured[sensor == number]
        if isinstance(each, Bearing):
            box, spread = np.array([[0.0, 360], [-90, 90]])[: 1 + np.isfinite(own[:, 1]).any()], 90.0
        else:
            box = (
                each.bounds
                if each.size or len(own) < 2
                else np.quantile(own, [0, 1], axis=0).T + np.array([-1, 1])
            )
            spread = np.ptp(box, axis=1).max() / 2
        noise.append(each.noise or spread)
        densities.append(density_of(box, own[:0], np.zeros(0)))
    return FusionModel(
        noise=np.array(noise),
        tail=GAUSSIAN,
        detection=np.full(len(counts), PRIOR_DETECTION),
        clutter=counts / 4,
        clutter_density=tuple(densities),
        particles=counts.max(),
        density=density_of(volume, np.zeros((0, 3)), np.zeros(0)),
        sightings=len(sensor) / len(frames),
        outlines=tuple(each.outline(volume) for each in rig.sensors),
        resolution=np.zeros(len(counts)),
    )


def _rough_noise(frames: list[Sightings], model: FusionModel, unknown: np.ndarray) -> np.ndarray:
    """Find the noise at which real sightings have the most partners beyond those of scrambled ones."""
    probed, excesses = frames[: 1 + int(PROBES * len(model.noise) / model.sightings) // 8], []
    for step in TRIAL_NOISES:
        noise = np.where(unknown, step * model.noise, model.noise)
        real = np.mean([_matched_share(frame, noise, model) for frame in probed])
        chance = (
            np.mean([_matched_share(scrambled(frame, noise), noise, model) for frame in probed])
            if real
            else 0
        )
        excesses.append(real - chance)
        if (
            chance > 0.6
            or real > 0.9
            or (max(excesses) > 0.2 and excesses[-1] < 1.15 * max(excesses[:-1], default=0))
        ):
            break
    first = np.argmax(np.array(excesses) >= 0.85 * max(excesses))
    return np.where(unknown, 1.4 * TRIAL_NOISES[first] * model.noise, model.noise)


def _matched_share(frame: Sightings, noise: np.ndarray, model: FusionModel) -> float:
    """Measure the share of some sightings of one sensor that find partners in up to three others."""
    used = sorted((rows for _, _, rows in frame.by_sensor()), key=len)[-4:]
    if len(used) < 2:
        return 0.0
    used[0] = used[0][:: 1 + len(used[0]) // PROBES]
    lines, probe = sightlines_of(frame.take(np.sort(np.concatenate(used))), noise), frame.sensor[used[0][0]]
    charts = charts_of(lines, np.ones(len(lines.noise), bool), model.gates)
    batches = candidates(lines, charts, len(used), model.gates)
    return len(np.unique(joined(list(batches), len(noise)).members[:, probe])) / len(used[0])


def _refitted(lines: Sightlines, found: Fits) -> Fits:
    fits = fit(lines, found.members, found.point)
    return fits if np.isfinite(fits.chi_squared).all() else fits.take(np.isfinite(fits.chi_squared))


def _weigh(lines: Sightlines, fits: Fits, model: FusionModel) -> _Weighed:
    probability = propagate(fits.members, LikelihoodRatio(model, lines)(fits), len(lines.sightings))[0]
    return _Weighed(
        lines, fits.take(probability > LEAST_WEIGHT / 10), probability[probability > LEAST_WEIGHT / 10]
    )


def _with_rates(model: FusionModel, frames: list[_Weighed]) -> FusionModel:
    sensors = range(len(model.noise))
    fits, weight = (
        joined([f.fits for f in frames], len(sensors)),
        np.concatenate([f.probability for f in frames]),
    )
    seen = fits.members >= 0
    watching = np.vstack(
        [np.tile(np.isin(sensors, f.lines.sightings.sensor), (len(f.probability), 1)) for f in frames]
    )
    visible = seen | (watching & np.column_stack([model.in_view(number, fits.point) for number in sensors]))
    # A sensor is on trial only where the others would have made the tuple without it.
    trial = visible & (seen.sum(axis=1, keepdims=True) - seen >= 2)
    detection = (weight @ (trial & seen) + PRIOR_COUNT * PRIOR_DETECTION) / (weight @ trial + PRIOR_COUNT)
    free = np.concatenate(
        [1 - f.probability @ incidence(f.fits.members, len(f.lines.noise)) for f in frames]
    ).clip(0) * ~np.concatenate([f.lines.sightings.copy for f in frames])
    detection = np.minimum(detection, 1 - UNSEEN_MISSES * free.mean() ** 2)
    chances = visible * detection
    matchable = 1 - (1 - chances).prod(axis=1) * (1 + (chances / (1 - chances)).sum(axis=1))
    particles = weight / np.maximum(matchable, 0.1)
    sensor = np.concatenate([f.lines.sightings.sensor for f in frames])
    measured = np.concatenate([f.lines.sightings.measured for f in frames])
    return replace(
        model,
        detection=detection,
        clutter=(np.bincount(sensor, free, len(sensors)) + 1) / len(frames),
        clutter_density=tuple(
            density_of(old.box, measured[sensor == number], free[sensor == number])
            for number, old in enumerate(model.clutter_density)
        ),
        particles=(particles.sum() + 1) / len(frames),
        density=density_of(model.density.box, fits.point, particles),
    )


def _with_noise(
    model: FusionModel, frames: list[_Weighed], unknown: np.ndarray, searched: FusionModel
) -> FusionModel:
    """Fit the residuals' common scale and tail by maximum likelihood, and each sensor's share of it."""
    frames = [_Weighed(b, fits.take(p > LEAST_WEIGHT), p[p > LEAST_WEIGHT]) for b, fits, p in frames]
    dof = np.concatenate([degrees_of_freedom(f.lines, f.fits.members) for f in frames])
    weight = np.concatenate([f.probability for f in frames])[dof > 0]
    if not unknown.any() or weight.sum() < 1:
        return model
    chi_squared, dof = np.concatenate([f.fits.chi_squared for f in frames])[dof > 0], dof[dof > 0]
    gates = searched.gates * np.mean(searched.noise / model.noise) ** 2
    scale, tail = _scale_and_tail(chi_squared, dof, weight, gates)
    squares, shares, own = np.sum([_variance_parts(frame, model) for frame in frames], axis=0)
    level = squares.sum() / shares.sum() + 1e-12
    ratio = scale * (squares / level + NOISE_PRIOR_DOF) / (shares + NOISE_PRIOR_DOF)
    # Only the sensor's part of a row's variance can change; the row's own error stays.
    part = np.where(own > 0, own / np.maximum(shares, 1e-12), 1)
    change = np.sqrt(np.clip(1 + (ratio - 1) / part, 1 / 9, 9))
    return replace(model, noise=np.where(unknown, model.noise * change, model.noise), tail=tail)


def _scale_and_tail(
    chi_squared: np.ndarray, dof: np.ndarray, weight: np.ndarray, gates: np.ndarray
) -> tuple[float, float]:
    """Fit Student's t to chi-squared values that were cut off at the gates."""
    counts, each = np.bincount(dof, weight, len(gates))[1:], np.arange(1, len(gates))

    def cost(log_scale: float, tail: float) -> float:
        scale = np.exp(log_scale)
        passing = np.log(special.fdtr(each, tail, gates[1:] / scale / each))
        return (
            counts @ (passing + each / 2 * log_scale)
            - (weight * log_kernel(chi_squared / scale, dof, tail)).sum()
        )

    best = (np.inf, 1.0, GAUSSIAN)
    for tail in TAILS:
        found = optimize.minimize_scalar(cost, bounds=(-2.2, 2.2), args=(tail,), options={"xatol": 0.01})
        if found.fun > best[0] - TAIL_EVIDENCE:
            break
        best = (found.fun, float(np.exp(found.x)), tail)
    return best[1:]


def _variance_parts(frame: _Weighed, model: FusionModel) -> np.ndarray:
    """Sum each sensor's squared residuals, their degrees of freedom, and those due to its own noise."""
    lines, fits, probability = frame
    owner, rows, value, gradient = residuals(lines, fits)
    leverage = ((gradient @ fits.matrices()[owner]) * gradient).sum(axis=(1, 2))
    share = np.maximum(gradient.any(axis=2).sum(axis=1) - leverage, 0)
    robust_weight = (model.tail + degrees_of_freedom(lines, fits.members)) / (model.tail + fits.chi_squared)
    sensor = lines.sightings.sensor[rows]
    parts = [
        np.square(value).sum(axis=1) * robust_weight[owner],
        share,
        share * (model.noise[sensor] / lines.noise[rows, 0]) ** 2,
    ]
    return np.array([np.bincount(sensor, probability[owner] * part, len(model.noise)) for part in parts])
