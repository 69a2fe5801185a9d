"""Whole simulated movies, read at every scale, from which the judge and the chooser learn.

    python -m training.movies WORK_FOLDER FIRST_SEED LAST_SEED

It reads with the network that `training.export` last wrote.
"""

import pickle
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from pathline.detection.comparison import Proposal
from pathline.detection.hints import Hints
from pathline.detection.network.inputs import LUMA
from pathline.detection.network.pyramid import Pyramid
from pathline.detection.network.survey import Detections, Survey, may_be_spots, survey_of
from pathline.detection.sample import Sample
from pathline.detection.spot_trial import SpotTrial
from training.examples import LEAST_SIZE
from training.scenes import Scene, Truth, particles, scene, size_of
from training.scenes.chance import sometimes, spread
from training.scenes.families import any_kind

WANTED, FALSE, EITHER = 1, 0, -1
REACH = 0.45  # in sizes, by which a found object may miss


class Marked(NamedTuple):
    """One movie's surveys, with the truth about each of their objects."""

    family: str
    size: float
    wanted: int  # objects in the probed frames
    surveys: list[Survey]
    marks: list[np.ndarray]
    spots: Proposal | None
    spot_marks: np.ndarray


def marks_of(detections: Detections, truths: list[Truth]) -> np.ndarray:
    """Pair found and true objects one to one, and tell which found ones are WANTED, FALSE or EITHER."""
    marks = np.full(len(detections.size), FALSE)
    for probe, truth in enumerate(truths):
        rows, size = np.flatnonzero(detections.probe == probe), size_of(truth.width, truth.length)
        miss = abs(detections.place[rows, None] - truth.centroid) / (REACH * size + 0.7)
        miss[abs(np.log(detections.size[rows, None] / size)) > np.log(2.5)] = np.inf
        gain = np.where(miss < 1, 2 - miss + truth.plain + detections.traits[rows, :1].clip(-1, 2), 0)
        found, true = linear_sum_assignment(gain, maximize=True)
        paired = gain[found, true] > 0
        marks[rows[(miss[:, ~truth.plain] < 1.5).any(axis=1)]] = EITHER
        marks[rows[found[paired]]] = np.where(truth.plain[true[paired]], WANTED, EITHER)
    return marks


def any_movie(seed: int) -> tuple[Scene, float, int]:
    """Film a movie of any size. Returns it, its objects' size, and which frame follows the middle one."""
    rng = np.random.default_rng([1, seed])
    kind = particles.spots(rng) if rng.random() < 0.1 else any_kind(rng)
    if seed % 12 == 11:
        kind = particles.tracers(rng)
    least = max(LEAST_SIZE.get(kind.family, 4.5), 2.8 * kind.aspect ** (1 / 3))
    size = (
        spread(rng, 3, 14 if rng.random() < 0.85 else 30) if kind.radial == "spot" else spread(rng, least, 70)
    )
    size = spread(rng, 2.6, 5) if kind.dim else size
    length = size * kind.aspect ** (2 / 3)
    side = float(np.clip(length * spread(rng, 5, 45), 110, 460 if size > 12 or rng.random() < 0.15 else 280))
    side = rng.uniform(250, 560) if kind.dim else side
    if kind.solid and rng.random() < 0.3:  # a small mover in a wide view, where larger things compete
        size, side = spread(rng, least, 14), rng.uniform(320, 560)
        length, kind = size * kind.aspect ** (2 / 3), replace(kind, most=min(kind.most, 40))
    size, stretch = size * min(side / 2 / length, 1), spread(rng, 0.8, 1.25)
    if rng.random() < 0.3 and not kind.dim:
        kind = replace(kind, most=min(kind.most, int(spread(rng, 1, 30))))
    if not kind.solid and kind.radial != "spot" and rng.random() < 0.08:
        kind = replace(kind, flips=rng.uniform(0.2, 0.5))
    waits = np.ones(rng.choice([1, 3, 5, 7], p=[0.07, 0.15, 0.33, 0.45]) + 1)
    following = (len(waits) - 1) // 2 + 1
    waits[following] = spread(rng, 0.05, 1)
    shake = sometimes(rng, 0.4 if kind.setting == "room" else 0.08, 0, 3)
    return (
        scene(rng, kind, (int(side * stretch), int(side / stretch)), size, waits, shake, rng.random() < 0.05),
        size,
        following,
    )


def marked(seed: int) -> Marked:
    """Film one movie, and read it as `track` would."""
    filmed, size, following = any_movie(seed)
    coloured = filmed.frames[0].shape[2] == 3
    frames, colours = [f @ LUMA if coloured else f[..., 0] for f in filmed.frames], list(filmed.frames)
    after = frames.pop(following), colours.pop(following)
    if len(frames) == 1:  # a single picture follows itself
        after, filmed.truths[following] = (frames[0], colours[0]), filmed.truths[0]
    sample, hints = Sample(frames, colours if coloured else None, after), Hints()
    pyramid, truths = Pyramid(sample), list(filmed.truths)
    truths.append(truths.pop(following))
    truths = [truths[place] for place in pyramid.probes]
    surveys = [survey_of(pyramid, hints, scale) for scale in pyramid.scales]
    spots = SpotTrial(sample, hints).proposal(pyramid, surveys[0].overall) if may_be_spots(surveys) else None
    return Marked(
        filmed.kind.family,
        size,
        sum(int(truth.plain.sum()) for truth in truths),
        surveys,
        [marks_of(survey.detections, truths) for survey in surveys],
        spots,
        marks_of(spots.survey.detections, truths) if spots else np.zeros(0, int),
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1], "movies")
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(int(sys.argv[2]), int(sys.argv[3]) + 1):
        (folder / f"{seed}.pickle").write_bytes(pickle.dumps(tuple(marked(seed))))
