"""Volume self-calibration: match, adjust the rig to the matches, and learn again."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.fusion.central import LIKELY, match_frame
from pathline.fusion.disparity import recaptured
from pathline.fusion.intersect import Fits, Sightlines, sightlines_of
from pathline.fusion.learning import learn_fusion, sample_frames
from pathline.fusion.model import FusionModel
from pathline.fusion.sightings import Sightings
from pathline.sensors.rig import Rig
from pathline.threads import thread_map

MOST_ROUNDS = 16  # a large error yields slowly, as the first matches are those that show it least
SAMPLE = 25_000  # sightings
MOST_POINTS = 2000  # to which the rig is adjusted
FEWEST_MATCHES = 20
FEWEST_UNASKED = 100  # of a sensor's matches, from which its disparity is corrected unasked
SMOOTH_SHARE = 0.05  # of their squared misses; that is a disparity of a quarter of the residual
FARTHEST_MISS = 4.0  # standard deviations, beyond which a miss counts no more
WORSE = 0.8  # a round that leaves less of the best log-likelihood ratio so far is undone
BETTER = 1.02  # a round that raises it by less has gained nothing
SHIFT_TOLERANCE = 0.3  # standard deviations of the noise; a smaller correction ends the rounds


class Matched(NamedTuple):
    """Confident points, and their sightings."""

    points: np.ndarray  # (points, 3)
    sightings: Sightings
    owner: np.ndarray  # each sighting's point
    noise: np.ndarray  # (sightings, 2)


def self_calibrate(
    sightings: Sightings, model: FusionModel, adjusted: Callable[[Matched], Rig], asked: bool = True
) -> tuple[Sightings, FusionModel, int]:
    """Return the sightings under a better rig, their model, and the number of rounds that were kept.

    `adjusted` fits a rig to matches. A round that loses matches was misled by ghosts, and is undone.
    Unless it is `asked` for, the rig changes only if the matches show a disparity and then fit better.
    """
    given, (matched, evidence) = (sightings, model, 0), _matched(sightings, model)
    if not asked and (matched is None or not _shows_disparity(matched)):
        return given
    if matched is None:
        raise PathlineError(
            f"under {FEWEST_MATCHES} matches are sure, too few to refine the rig; calibrate again."
        )
    first, most, rounds = evidence, evidence, 0
    while rounds < MOST_ROUNDS:
        trial = _under(sightings, adjusted(matched))
        shift, relearned = _shift(matched, trial.rig), learn_fusion(trial, model)
        matched, found = _matched(trial, relearned)
        if matched is None or found < WORSE * most:
            break
        sightings, model, evidence, rounds = trial, relearned, found, rounds + 1
        if shift < SHIFT_TOLERANCE or (shift < 1 and evidence < BETTER * most):
            break
        most = max(most, evidence)
    else:
        log.warning(f"The rig was still changing after {MOST_ROUNDS} rounds; refine the result again.")
    return (sightings, model, rounds) if asked or evidence > BETTER * first else given


def _shows_disparity(matched: Matched) -> bool:
    """Tell whether a sensor's misses are a smooth function of the place, in a share that matters."""
    rows, points = matched.sightings, matched.points[matched.owner]
    misses = np.nan_to_num(rows.rays().offsets(points) / matched.noise)
    misses /= np.maximum(np.linalg.norm(misses, axis=1, keepdims=True) / FARTHEST_MISS, 1)
    scaled = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    terms = np.column_stack([np.ones(len(points)), scaled])
    design = np.column_stack([a * b for a, b in combinations_with_replacement(terms.T, 2)])
    for *_, own in rows.by_sensor():
        if len(own) >= FEWEST_UNASKED:
            smooth = design[own] @ np.linalg.lstsq(design[own], misses[own], rcond=None)[0]
            share = np.square(smooth).sum() / (np.square(misses[own]).sum() + 1e-300)
            if share > SMOOTH_SHARE + 2 * design.shape[1] / len(own):  # twice what chance gives
                return True
    return False


def _under(sightings: Sightings, rig: Rig) -> Sightings:
    """Put the sightings under another rig. Each row holds its sensor's position, which follows."""
    at = sightings.at.copy()
    for number, old, rows in sightings.by_sensor():
        new = rig.sensors[number].position
        if new is not None and old.position is not None and (new != old.position).any():
            at[rows] = new
    return replace(sightings, rig=rig, at=at)


def _shift(matched: Matched, rig: Rig) -> float:
    """Measure the greatest r.m.s. motion of a sensor's picture under the new rig, over its noise."""
    rows, points = matched.sightings, matched.points[matched.owner]
    moves = (_under(rows, rig).rays().offsets(points) - rows.rays().offsets(points)) / matched.noise
    return max(np.sqrt(np.nansum(moves[own] ** 2) / len(own)) for *_, own in rows.by_sensor())


def _matched(sightings: Sightings, model: FusionModel) -> tuple[Matched | None, float]:
    """Find the confident points of some frames, if there are enough, and the log-likelihood ratio of all."""
    lines = [sightlines_of(frame, model.noise) for frame in sample_frames(sightings, SAMPLE)]
    found = list(thread_map(lambda each: match_frame(each, model, "auto"), lines))
    sure = [matches.fits.take(matches.probability >= LIKELY) for matches in found]
    return _gathered(recaptured(list(zip(lines, sure, strict=True)))), sum(matches.total for matches in found)


def _gathered(frames: list[tuple[Sightlines, Fits]]) -> Matched | None:
    """Choose some of the points. Those of over two sightings come first, as fewer of them are ghosts."""
    sizes = np.concatenate([(fits.members >= 0).sum(axis=1) for _, fits in frames])
    if len(sizes) < FEWEST_MATCHES:
        return None
    spread = np.random.default_rng(0).random(len(sizes))
    chosen = np.isin(np.arange(len(sizes)), np.argsort(spread - np.minimum(sizes, 3))[:MOST_POINTS])
    starts = np.cumsum([0, *(len(fits.point) for _, fits in frames)])
    points, parts, noise = [], [], []
    for (lines, fits), start in zip(frames, starts, strict=False):
        own = fits.take(chosen[start : start + len(fits.point)])
        rows = own.members[own.members >= 0]
        points.append(own.point)
        parts.append([array for name, array in vars(lines.sightings.take(rows)).items() if name != "rig"])
        noise.append(lines.noise[rows])
    sightings = Sightings(frames[0][0].sightings.rig, *map(np.concatenate, zip(*parts, strict=True)))
    return Matched(
        np.vstack(points), sightings, np.arange(chosen.sum()).repeat(sizes[chosen]), np.vstack(noise)
    )
