"""The flow's statistics, chosen so that tracks which are left out are predicted best."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from pathline.analysis.flow.covariance import Covariance, Kriging, Samples
from pathline.analysis.flow.field import FEWEST_TRACERS, TracerFrame, acceleration_samples, joined, patch_rows
from pathline.analysis.flow.ghosts import LONG, GhostModel, judged, velocity_samples
from pathline.analysis.flow.kinematics import Tracers
from pathline.analysis.flow.patches import centres_of, nearest_rows, spacing_of
from pathline.kalman.robust import robust_spread
from pathline.threads import thread_map

PATCHES = 18  # in the sample
OWN = 48  # tracers that a sampled patch takes from its own frame
BESIDE = 28  # tracers that it takes from each other frame
INNER = 0.7  # the share of a patch's tracks that is scored; the rest have neighbours on one side only
FIRST_GHOSTS = 0.02  # their share, before anything is known
TAIL = 8.0  # degrees of freedom of the misses within one patch
CLEAR_GAIN = 8.0  # in log-likelihood, for which a field may have divergence or use other frames
CLEAR_DIVERGENCE = 0.05  # the gain for each track must be as large, since noise and walls give a little
TRAVEL = 0.5  # spacings that tracers move past each other between the frames that are used together
LAGS = 2, 10  # frames; next-door frames repeat the same measurement
MEMORY = 0.7  # how much of its unresolved velocity a tracer keeps between those frames
PRIOR = 0.5  # the weight that keeps a parameter near its start where the data say nothing


class CovarianceFit(NamedTuple):
    """A covariance, and how well it predicts the tracks that are left out."""

    model: Covariance
    cost: float  # minus the log-likelihood
    miss: float  # the r.m.s. of a component
    spread: float  # the same, were the frame's mean the prediction


class _Patch(NamedTuple):
    """The samples near one place, and the tracks among them that are left out in turn."""

    samples: Samples
    tracks: np.ndarray  # (scored tracks, layers x axes): each one's places in the covariance matrix, or -1


def _patch(parts: Sequence[Samples]) -> _Patch:
    samples, scored = joined(parts), parts[0].particle[: int(np.ceil(INNER * len(parts[0].time)))]
    count, axes = samples.value.shape
    columns, start = [], 0
    for part in parts:
        same = scored[:, None] == part.particle
        rows = start + same.argmax(axis=1)[:, None] + count * np.arange(axes)
        columns.append(np.where(same.any(axis=1)[:, None], rows, -1))
        start += len(part.time)
    return _Patch(samples, np.hstack(columns))


def _left_out(model: Covariance, patch: _Patch) -> tuple[np.ndarray, np.ndarray, float]:
    """Return each scored track's miss, its square in standard deviations, and the sum of log-determinants."""
    kriging, rows, axes = Kriging(model, patch.samples), patch.tracks, len(model.lengths)
    P, there = kriging.precision(), patch.tracks >= 0
    blocks = np.where(
        there[:, :, None] & there[:, None], P[rows[:, :, None], rows[:, None]], np.eye(rows.shape[1])
    )
    covariance = np.linalg.inv(blocks)[:, :axes]
    miss, covariance = (
        np.einsum("nij,nj->ni", covariance, (P @ kriging.values)[rows] * there),
        covariance[..., :axes],
    )
    squares = (np.linalg.solve(covariance, miss[..., None])[..., 0] * miss).sum(axis=1)
    log_determinant = (
        np.linalg.slogdet(covariance)[1].sum() + 2 * len(miss) * np.log(kriging.components).sum()
    )
    return miss * kriging.components, squares, float(log_determinant)


def _scored(model: Covariance, patches: Sequence[_Patch]) -> CovarianceFit:
    """Score a covariance by how well it predicts the tracks that are left out of each patch.

    Each patch has a scale of its own, as flows are rough in some places. The usual scale must be 1.
    """
    axes, cost, scales, misses = len(model.lengths), 0.0, [], []
    for miss, squares, log_determinant in thread_map(lambda patch: _left_out(model, patch), patches):
        scale = (squares.sum() + 1e-3) / miss.size
        cost += (log_determinant + miss.size * np.log(scale)) / 2
        cost += (TAIL + axes) / 2 * np.log1p(squares / (scale * TAIL)).sum()
        scales.append(np.log(scale))
        misses.append(miss)
    values = np.vstack([(p.samples.value - p.samples.stream)[: len(p.tracks)] for p in patches])
    cost += values.size / 4 * np.mean(scales) ** 2
    return CovarianceFit(
        model, cost, float(np.sqrt(np.mean(np.vstack(misses) ** 2))), float(np.sqrt(np.mean(values**2)))
    )


def _fitted(start: Covariance, patches: Sequence[_Patch], free: Sequence[str], steps: int) -> CovarianceFit:
    """Adjust the named parameters. Each is a change from the start, on a scale where 1 is a large one."""
    axes = len(start.lengths)
    limits: dict[str, tuple[float, float]] = {"time_scale": (-4, 4)}
    limits |= {"amplitude": (-6, 6), "length": (-3, 3), "unresolved": (-6, 4)}
    ranges = {"divergent": (0, 0.9), "memory": (0, 0.999), "carried": (0, 1.5), "swept": (0, 1.5)}
    limits |= {
        name: (3 * (low - getattr(start, name)), 3 * (high - getattr(start, name)))
        for name, (low, high) in ranges.items()
    }
    limits |= {
        "shape": (np.log(0.05 / start.shape), np.log(100 / start.shape)),
        "x": (-1.5, 1.5),
        "y": (-1.5, 1.5),
    }

    def model_of(changes: np.ndarray) -> Covariance:
        change = dict.fromkeys(limits, 0.0) | dict(zip(free, changes, strict=True))
        stretch = np.array([change["x"], change["y"], 0])[:axes] / 2
        return start._replace(
            amplitude=start.amplitude * np.exp(change["amplitude"] + change["length"]),
            lengths=start.lengths * np.exp(change["length"] / 2 + stretch - stretch.mean()),
            shape=start.shape * np.exp(change["shape"]),
            unresolved=start.unresolved * np.exp(change["unresolved"]),
            time_scale=start.time_scale * np.exp(change["time_scale"]),
            **{name: max(getattr(start, name) + change[name] / 3, 0) for name in ranges},
        )

    tracks = sum(len(patch.tracks) for patch in patches)

    def cost(changes: np.ndarray) -> float:
        return (_scored(model_of(changes), patches).cost + PRIOR * changes @ changes / 2) / tracks - first

    first = _scored(start, patches).cost / tracks
    options = {"eps": 1e-4, "ftol": 5e-4, "maxiter": steps, "maxls": 5}
    bounds = [limits[name] for name in free]
    best = optimize.minimize(cost, np.zeros(len(free)), method="L-BFGS-B", bounds=bounds, options=options)
    return _scored(model_of(best.x), patches)


def _centres(position: np.ndarray, count: int) -> np.ndarray:
    every = centres_of(position, OWN)
    return every[np.random.default_rng(0).permutation(len(every))[:count]]


def _first_guess(frames: Sequence[Samples], divergent: float) -> Covariance:
    """Start from a field that changes between neighbours as much as the samples do."""
    spacing = float(np.median([spacing_of(each.position) for each in frames])) or 1.0
    changes = [s.value - s.value[nearest_rows(KDTree(s.position), s.position, 4)[:, -1]] for s in frames]
    noise = float(np.sqrt(np.median(np.concatenate([each.variance for each in frames]))))
    change = max(robust_spread(np.concatenate(changes).ravel()), noise)
    return Covariance(
        1.5 * change, np.full(frames[0].value.shape[1], 2 * spacing), 1.0, divergent, 0.15 * change
    )


def _spatial(axes: int) -> list[str]:
    return ["amplitude", "length", "shape", "unresolved", *"xy"[: axes - 1]]


def learn_frame(frames: Sequence[Tracers], incompressible: bool | None) -> tuple[CovarianceFit, GhostModel]:
    """Learn the velocity's covariance within a frame, by turns with the ghosts."""
    samples, axes = list(map(velocity_samples, frames)), frames[0].position.shape[1]
    near = [
        (tracers.take(rows), own.take(rows))
        for tracers, own in zip(frames, samples, strict=True)
        for rows in nearest_rows(
            KDTree(own.position), _centres(own.position, -(-PATCHES // len(frames))), OWN
        )
    ]
    may_diverge = incompressible is False or (incompressible is None and axes == 2)
    model = _first_guess(samples, 0.2 * may_diverge)
    spread = np.concatenate([own.value - own.stream for own in samples]).std(axis=0)
    ghosts = GhostModel(np.full(LONG + 1, FIRST_GHOSTS), np.maximum(spread, model.amplitude))
    seen = np.concatenate([np.minimum(tracers.seen, LONG) for tracers, _ in near])
    for steps in (5, 12):
        for _ in range(2):
            verdicts = [judged(model, ghosts, own, ghosts.log_odds(tracers)) for tracers, own in near]
            found = np.bincount(seen, np.concatenate([each.ghost for each in verdicts]), LONG + 1)
            share = (found + 5 * FIRST_GHOSTS) / (np.bincount(seen, minlength=LONG + 1) + 5)
            ghosts = ghosts._replace(share=np.minimum(share, 0.8))
        patches = [_patch([own.take(each.kept)]) for (_, own), each in zip(near, verdicts, strict=True)]
        fit = _fitted(
            model, patches, [*_spatial(axes), "divergent"] if may_diverge else _spatial(axes), steps
        )
        model = fit.model
    if incompressible is None and not may_diverge:
        other = _fitted(model._replace(divergent=0.05), patches, ["amplitude", "unresolved", "divergent"], 4)
        if fit.cost - other.cost > max(CLEAR_GAIN, CLEAR_DIVERGENCE * sum(len(p.tracks) for p in patches)):
            fit = _fitted(other.model, patches, [*_spatial(axes), "divergent"], steps)
    return fit, ghosts


def lag_for(frames: Sequence[Tracers]) -> int:
    """Return how many frames apart the tracers are far enough from where they were to say something new."""
    spacing = np.median([spacing_of(each.position) for each in frames])
    speed = np.median([np.sqrt(each.velocity.var(axis=0).sum()) for each in frames])
    return int(np.clip(np.rint(TRAVEL * spacing / max(speed, 1e-9 * spacing, 1e-300)), *LAGS))


def _sampled(
    layers: Sequence[TracerFrame], count: int, model: Covariance, ghosts: GhostModel
) -> list[list[Samples]]:
    """Return some patches' samples from each layer, less the ghosts."""
    samples, patches = [velocity_samples(*layer) for layer in layers], list[list[Samples]]()
    odds = [ghosts.log_odds(layer.tracers) for layer in layers]
    for near in zip(*patch_rows(samples, _centres(samples[0].position, count), OWN, OWN), strict=True):
        kept = [
            rows[judged(model, ghosts, own.take(rows), log_odds[rows]).kept]
            for own, log_odds, rows in zip(samples, odds, near, strict=True)
        ]
        patches.append([samples[k].take(rows[: BESIDE if k else OWN]) for k, rows in enumerate(kept)])
    return patches


def learn_time(
    instants: Sequence[Sequence[TracerFrame]], alone: CovarianceFit, ghosts: GhostModel, noise_time: float
) -> CovarianceFit | None:
    """Learn how the field changes between frames. Return None if other frames do not help."""
    count = -(-PATCHES // len(instants))
    parts = [patch for layers in instants for patch in _sampled(layers, count, alone.model, ghosts)]
    if not (lags := [abs(layer.time) for layers in instants for layer in layers[1:]]):
        return None
    patches, lag = list(map(_patch, parts)), float(np.median(lags))
    lasting = alone.model._replace(memory=MEMORY ** (1 / lag), noise_time=noise_time)
    starts = [
        lasting._replace(time_scale=times * lag, carried=carried, swept=swept)
        for times in (3, 30)
        for carried, swept in ((0.0, 0.0), (1.0, 0.0), (1.0, 0.7))
    ]
    start = min(starts, key=lambda model: _scored(model, patches).cost)
    fit = _fitted(start, patches, ["amplitude", "length", "unresolved", "time_scale", "carried", "swept"], 7)
    without = _scored(alone.model, [_patch(own[:1]) for own in parts])
    return fit if without.cost - fit.cost > CLEAR_GAIN else None


def learn_pressure(
    frames: Sequence[Tracers], velocity: Covariance, ghosts: GhostModel
) -> CovarianceFit | None:
    """Learn the covariance of the accelerations. Return None if too few tracks show one."""
    patches = []
    for tracers in frames:
        samples, odds = velocity_samples(tracers), ghosts.log_odds(tracers)
        centres = _centres(tracers.position, -(-PATCHES // len(frames)))
        for rows in nearest_rows(KDTree(tracers.position), centres, OWN):
            kept = rows[judged(velocity, ghosts, samples.take(rows), odds[rows]).kept]
            if len((own := acceleration_samples(tracers.take(kept))).time) >= FEWEST_TRACERS:
                patches.append(_patch([own]))
    if not patches:
        return None
    start = _first_guess([patch.samples for patch in patches], 1.0)
    return _fitted(start, patches, ["amplitude", "length", "shape", "unresolved"], 12)
