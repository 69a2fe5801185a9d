"""Frames that break most tracks at once, and the rival explanations of them.

The spots of each frame are scored by the intensity that the earlier frames predict for them. Where the
score falls, a few frames round it are linked again under each explanation in turn: a repeated frame, some
dropped ones, a shift of the picture, a stretch or turn, a sudden change of all velocities, or a cut.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pathline.linking.association.chains import chained
from pathline.linking.association.problem import Block, Posterior
from pathline.linking.association.timeline import Timeline
from pathline.linking.model import Limits, Model
from pathline.linking.motion.global_shift import FEWEST_VOTERS, commonest_step
from pathline.linking.motion.global_warp import affine_step
from pathline.linking.neighbourhood import Neighbourhood, evenly
from pathline.linking.spots import Spots

# A frame is suspect if the mean log intensity of its spots falls by this much.
FALL = 0.7
# It must also fall by this many standard errors.
SIGNIFICANT = 4.0
# An explanation must win back this share of the fall.
RECOVERED = 0.25
# It must also gain this much log-likelihood in all.
DECISIVE = 12.0
# Explanations are tried on this many frames before the suspect.
HISTORY = 3
# About this many spots of each frame take part.
WINDOW_SPOTS = 100
# One that wins back this share ends the search.
ENOUGH = 0.7
# Up to this many frames in a row may have been dropped.
MOST_DROPPED = 4
# Had they been, the tracks would keep more than this share of their speed. A surge taken for one keeps half.
SAME_SPEED = 0.8
# After this many suspects in a row that nothing explains, only a sudden, deep fall is looked into.
PATIENCE = 3
# Tracks are broken at a frame that keeps less than this share of the usual links.
COLLAPSE = 0.4
# It must also lose this many links, which chance does not explain.
FEWEST_LOST = 12
# A frame is a copy if its spots lie this near to the last one's, beside the frames that move most.
COPY = 0.02
# Spots that test it, at first and then to confirm: a few movers can hide among many stuck spots.
PROBES = 32, 1000
# The most copies in a row. A longer run is a scene at rest.
MOST_COPIES = 10


class Explanation(NamedTuple):
    """What happened on the step into a frame."""

    duration: float
    warp: np.ndarray | float = 0.0
    restart: bool = False
    cut: bool = False

    def apply(self, timeline: Timeline, frame: int) -> None:
        """Write it down."""
        timeline.duration[frame], timeline.warp[frame], timeline.restart[frame], timeline.broken[frame] = self


def mark_copies(block: Block) -> bool:
    """Give no time to the frames that repeat the one before. False if there are none."""
    timeline, first, frame, position = block.timeline, block.index.first, block.frame, block.spots.position
    if len(timeline) < 3:
        return False
    near = Neighbourhood(frame, position, block.spacing)
    for most in PROBES:
        probes = np.concatenate([evenly(np.arange(a, b), most) for a, b in pairwise(first[1:])])
        earlier = frame[probes] - 1
        distance = near.nearest(earlier, position[probes], 1)[0][:, 0]
        moved = np.bincount(earlier, distance.clip(max=1)) / np.bincount(earlier)
        copy = (moved < COPY * np.quantile(moved, 0.9)) & (timeline.expected[1:] == 1)
        if not copy.any():
            return False
    # Among slow spots, a frame with no newcomer has moved little too; but its nearest spots are no nearer.
    bounds = np.searchsorted(earlier, np.arange(len(timeline)))
    nearest = distance[np.lexsort((distance, earlier))][bounds[:-1] + np.diff(bounds) // 4]
    full = timeline.count[1:] >= FEWEST_VOTERS
    copy &= nearest <= 5 * COPY * np.quantile(nearest[full] if full.any() else nearest, 0.9)
    # A few spots at rest look like a copy, unless their coordinates agree to every one of many digits.
    exact = (moved == 0) & (block.spots.resolution < 1e-4 * block.spacing).all()
    copy &= full | exact
    run = np.cumsum(~copy)
    copy &= np.bincount(run, copy)[run] <= MOST_COPIES
    timeline.duration[1:][copy] = 0
    return bool(copy.any())


def register(block: Block, affine: bool) -> None:
    """Measure the whole picture's motion into every frame."""
    for frame in range(1, len(block.timeline)):
        pair = block.positions(frame - 1), block.positions(frame), block.spacing
        if affine and (warp := affine_step(*pair)) is not None:
            block.timeline.warp[frame] = warp
        elif peak := commonest_step(*pair):
            block.timeline.warp[frame, :, -1] = peak.step


def prepared(spots: Spots, unit: np.ndarray, limits: Limits, model: Model) -> Block:
    """Make a block of the spots, and measure in every frame what the model expects there."""
    block = Block(spots if model.timed else spots.evenly_timed(), unit, limits)
    block.timeline.time = spots.time[spots.first[:-1]].astype(float)
    if model.repeats:
        mark_copies(block)
    if model.shaken or model.warped:
        register(block, model.warped)
    return block


def explained(block: Block, model: Model, unlikely: float) -> Posterior:
    """Do `block.infer`, once the block's timeline holds the best explanation of each suspect frame."""
    posterior = block.infer(model, None, unlikely)
    count = np.minimum(block.timeline.count, np.roll(block.timeline.count, 1))
    judged = count >= FEWEST_VOTERS
    judged[0] = False
    judged &= (block.timeline.duration > 0) & (block.timeline.duration <= MOST_DROPPED + 1)
    if judged.sum() < 2:
        return posterior
    scores = _scores(posterior)
    mean = np.bincount(block.frame, scores) / block.timeline.count
    usual = _usual_scores(block, model, mean, np.quantile(mean[judged], 0.75))
    spread = np.std(evenly(scores - mean[block.frame], 10_000))
    margin = np.maximum(FALL, SIGNIFICANT * spread / np.sqrt(count))
    failures, last = 0, -1
    for frame in np.flatnonzero(judged & (mean < usual - margin)).tolist():
        sudden = mean[frame] < mean[frame - 1] - margin[frame] * (1 + failures / PATIENCE)
        # A slight, gradual fall is only livelier motion.
        if sudden or (failures < PATIENCE and (mean[frame] < usual[frame] / 2 or frame in (1, last + 1))):
            found = _is_news(block, model, frame, usual[frame] - mean[frame]) and _explain(
                block, model, frame, usual[frame], mean[frame]
            )
            failures, last = (0, frame) if found else (failures + 1, last)
    if last < 0:
        return posterior
    del posterior, scores  # a graph is most of a run's memory, so two must not be held at once
    return block.infer(model, None, unlikely)


def _is_news(block: Block, model: Model, frame: int, fall: float) -> bool:
    """Tell whether to look into a frame. Learning links a block many times, and once is mostly enough."""
    kind, known = block.examined.get(frame, ("", 0.0))
    if kind == model.kind and fall < known + FALL / 2:
        return False
    block.examined[frame] = model.kind, fall
    return True


def mark_breaks(block: Block, source: np.ndarray, target: np.ndarray, chance: np.ndarray) -> None:
    """Note the frames that far fewer tracks are expected to reach than usual, given the links made."""
    timeline = block.timeline
    if len(timeline) < 3:
        return
    begun, ended = (np.bincount(block.frame[end], chance, len(timeline)) for end in (source, target))
    crossing, possible = np.cumsum(begun - ended)[:-1], np.minimum(timeline.count[1:], timeline.count[:-1])
    expected = min(np.median(crossing / possible), 1) * possible
    timeline.broken[1:] |= (crossing < COLLAPSE * expected) & (expected - crossing >= FEWEST_LOST)


def mark_surges(block: Block, source: np.ndarray, target: np.ndarray) -> None:
    """Note a change of the velocities where the links made deny that frames were dropped.

    More time excuses any jolt, by widening the gates. That serves the linking, but is not what happened.
    """
    timeline = block.timeline
    if longer := np.flatnonzero(timeline.duration > timeline.expected).tolist():
        before = chained(len(block.frame), source, target)
        surges = [frame for frame in longer if _is_surge(block, before, frame)]
        timeline.duration[surges], timeline.restart[surges] = timeline.expected[surges], True


def _is_surge(block: Block, before: np.ndarray, frame: int) -> bool:
    """Tell whether the velocities changed at the frame, and no more time passed than usual.

    If time has passed, the velocity b in the long step is like both a before it and c after it.
    Then b·a and b·c are alike, and neither they nor b·b are less than a·c.
    """
    ordinary = np.flatnonzero(block.timeline.duration == block.timeline.expected)[1:]
    at = np.searchsorted(ordinary, frame)
    if not 0 < at < len(ordinary):
        return False
    frames = np.arange(ordinary[at - 1] - 1, ordinary[at] + 1)
    spots = np.tile(np.arange(*block.index.first[frames[-1] :][:2]), (len(frames), 1))
    for k in range(len(frames) - 1, 0, -1):
        spots[k - 1] = before[spots[k]]
    spots = spots[:, ((spots >= 0) & (block.frame[spots] == frames[:, None])).all(axis=0)]
    if spots.shape[1] < FEWEST_VOTERS:
        return False
    steps = (block.moves(spots[k - 1], spots[k]) for k in (1, frame - frames[0], -1))
    a, b, c = (move / time[:, None] / block.spacing for time, move in steps)
    low, high = sorted([np.vdot(b, a), np.vdot(b, c)])
    return bool(min(low, np.vdot(b, b)) <= SAME_SPEED * max(abs(np.vdot(a, c)), SAME_SPEED * high))


def _scores(posterior: Posterior) -> np.ndarray:
    """Return the log of each spot's predicted intensity over that of spots strewn at random."""
    observed = posterior.observed
    return np.log(posterior.graph.intensity / (observed.particles + observed.clutter))


def _usual_scores(block: Block, model: Model, mean: np.ndarray, settled: float) -> np.ndarray:
    """Return the mean score to expect of each frame.

    In the first few, all tracks are young and predict less.
    """
    entropy = (np.log(np.sqrt(2 * np.pi) * model.motion.step_spread()) + 0.5).sum()
    newborn = -entropy - np.log(evenly(block.density, 1000)).mean() + np.log(model.rates.gaps[0])
    usual = np.full(len(mean), settled)
    usual[1 : HISTORY + 1] = np.minimum(settled, np.maximum(newborn, mean[:-1][:HISTORY]))
    usual[1] = min(settled, newborn)
    return usual


def _explain(block: Block, model: Model, frame: int, usual: float, mean: float) -> bool:
    """Write down the likeliest explanation of the frame, if it is decisively better than none."""
    window, at = _window(block, frame)
    if window is None:
        return False
    judged, timeline = window.frame >= at, window.timeline
    here = window.frame[judged] == at

    def scores(explanation: Explanation) -> np.ndarray:
        explanation.apply(timeline, at)
        return _scores(window.infer(model))[judged]

    best = first = Explanation(
        timeline.duration[at], timeline.warp[at].copy(), bool(timeline.restart[at]), bool(timeline.broken[at])
    )
    present = scores(first)
    height = present.sum()
    least = height + max(DECISIVE, RECOVERED * (usual - mean) * timeline.count[at])
    enough = present[here].mean() + ENOUGH * (usual - present[here].mean())
    for rival in _rivals(block, model, frame, collapsed=mean < usual / 2):
        tried = scores(rival)
        # Stopping time also fits stuck particles more sharply; a true repeat rescues tracks.
        if rival.duration == 0 and np.count_nonzero(tried < 0) >= np.count_nonzero(present < 0):
            continue
        if tried.sum() > height:
            best, height = rival, tried.sum()
            # A repeat may yet be a full stop.
            if height > least and tried[here].mean() > enough and rival.duration > 0:
                break
    if height <= least:
        cut = Explanation(timeline.expected[at], cut=True)
        wider = Explanation((MOST_DROPPED + 1) * timeline.expected[at])
        broken = scores(cut).sum() if mean < 0 else -np.inf
        if broken <= present.sum() + DECISIVE or broken <= scores(wider).sum() + DECISIVE:
            best = first
        elif broken > height:  # otherwise the best rival, though weak, is better than giving up the tracks
            best = cut
    best.apply(block.timeline, frame)
    return best is not first


def _rivals(block: Block, model: Model, frame: int, collapsed: bool) -> Iterator[Explanation]:
    """Yield the explanations that could matter under this model, the common and the cheap ones first."""
    timeline, motion = block.timeline, model.motion
    expected, measured = timeline.expected[frame], timeline.warp[frame] * (model.shaken or model.warped)
    persistent = motion.share @ motion.persistence > 0.3
    drifting = (motion.drift**2 > motion.process[0]).any()
    if block.spots.clock is None and expected % 1 == 0 and (persistent or drifting):
        for steps in (2, 0, 1, *range(3, MOST_DROPPED + 2)):
            if expected * steps != timeline.duration[frame]:
                yield Explanation(expected * steps, measured)
    if persistent:
        yield Explanation(expected, measured, restart=True)
    pair = block.positions(frame - 1), block.positions(frame), block.spacing
    if peak := commonest_step(*pair):
        warp = np.zeros(timeline.warp.shape[1:])
        warp[:, -1] = peak.step - motion.drift * expected
        yield Explanation(expected, warp)
    if collapsed and (affine := affine_step(*pair)) is not None:
        affine[:, -1] -= motion.drift * expected
        yield Explanation(expected, affine)


def _window(block: Block, frame: int) -> tuple[Block | None, int]:
    """Cut out the frames round this one, or their middle if they are full. Returns its place too."""
    frames = slice(max(frame - HISTORY, 0), min(frame + 2, len(block.timeline)))
    spots, here = (
        block.spots[block.index.first[frames.start] : block.index.first[frames.stop]],
        block.positions(frame),
    )
    if len(here) > 1.5 * WINDOW_SPOTS:
        centre = np.median(here, axis=0)
        radius = np.partition(np.abs((here - centre) / block.spacing).max(axis=1), WINDOW_SPOTS)[WINDOW_SPOTS]
        spots = spots[np.flatnonzero(np.abs((spots.position - centre) / block.spacing).max(axis=1) <= radius)]
    window = Block(spots, block.spacing, block.limits)
    if len(window.timeline) < frames.stop - frames.start:
        return None, 0
    count, window.timeline = window.timeline.count, block.timeline.copy(frames)
    window.timeline.count = count
    return window, frame - frames.start
