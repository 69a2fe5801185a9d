"""One sweep over the frames: predict each track, update it from the pixels, end some, and start others.

A track's state is its particle's unknowns (see `template`) followed by its own velocity. Its score is the
sum of its log-likelihood ratios against noise, as in Wald's sequential test.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from pathline.detection.along_tracks.appearance import Appearance
from pathline.detection.along_tracks.drawing import make_canvas
from pathline.detection.along_tracks.flow import Flow, sudden_shifts
from pathline.detection.along_tracks.inversion import inverted
from pathline.detection.along_tracks.measurement import measured_rows
from pathline.detection.along_tracks.motion import MANOEUVRE_SHARE, Motion
from pathline.detection.along_tracks.paths import Paths, rows_by_time
from pathline.detection.along_tracks.persistence import Persistence
from pathline.detection.along_tracks.scene import Scene, Whitened
from pathline.detection.along_tracks.search import Gates, search
from pathline.detection.along_tracks.template import log_widths, merged, unknown_count
from pathline.detection.along_tracks.update import MISFIT, Fit, fit_groups
from pathline.detection.spots.peaks import find_peaks, refine_peaks
from pathline.kalman.gaussian import Gaussian, predict

BIRTH_HEIGHT = 3.0  # standard deviations from which a peak of the residual is given a trial
MANY_SEEDS = 200  # rows a frame in the earlier sweep, from which trials cost much and find little
SOUGHT = 2  # trials then start in only so many frames in a row
ROUND = 6  # out of every so many
BIRTH_COST = 6.0  # of its first frame's evidence, the part that is owed to its having been chosen
DARK_SHARE = 0.02  # of the frames, those in which a particle is taken to show nothing
TOLL = 0.5  # paid in each frame, so that a track on nothing ends however dim it is taken to be
PATIENCE = 14.0  # the fall from its best score that ends a track
TRIAL_PATIENCE = 6.0  # and one that is not yet confirmed
STANDING = 9.0  # the score below which a trial gets only the light that the other tracks leave
TOGETHER_GAP = 3.2  # mean widths within which particles are fitted together
HALVES_GAP = 2.2  # and within which they may be the halves of one
SAME_GAP = 1.5  # usual widths within which a track stands for a row of the earlier sweep
HALO_GAP = 4.0  # and within which no particle of another kind is started
WIDEST = 2.0  # times the usual size; a wider spot has to be found by the first pass
UNKNOWN = 1e4  # a variance


class Earlier(NamedTuple):
    """What the sweep before, which ran the other way, has found and taught."""

    paths: Paths
    velocity: np.ndarray  # (2, rows, axes) the mean and variance at each row
    flow: Flow
    motion: Motion
    appearance: Appearance


class Tracks(NamedTuple):
    """The live tracks."""

    number: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    score: np.ndarray
    best: np.ndarray  # the highest score so far
    seeded: np.ndarray  # it began at a row of the earlier sweep

    def take(self, rows: np.ndarray) -> "Tracks":
        return Tracks(*(column.take(rows, axis=0) for column in self))


@dataclass
class Sweep:
    """Time runs against that of the `earlier` sweep."""

    scene: Scene
    earlier: Earlier
    frames: int

    def __post_init__(self) -> None:
        self.axes, self.unknowns = len(self.scene.widths), unknown_count(len(self.scene.widths))
        self._canvas, self._started = make_canvas(self.scene.widths), 0
        self._rows: list[Paths] = [self.earlier.paths.take(np.zeros(0, int))]
        self._absorbed: list[np.ndarray] = []  # the numbers of a track and of the one that it took in
        self._persistence = Persistence(self.scene, self.frames)
        self._round = ROUND if len(self.earlier.paths.time) > MANY_SEEDS * self.frames else SOUGHT

    def over(self, frames: Iterable[Whitened | None]) -> Paths:
        """Return the confirmed tracks in these frames. A frame that could not be read is None."""
        seeds = rows_by_time(self.earlier.paths.time, self.frames)[::-1]
        tracks = self._newborn(np.zeros(0, int), np.zeros((0, self.axes)), np.zeros(0), np.zeros(0))
        for time, frame in enumerate(frames):
            tracks = self._predicted(tracks, time) if time else tracks
            if frame is None:
                continue
            residual = frame.signal.copy()
            tracks = self._shifted(self._joined(tracks), frame)
            # A trial on the noise beside a particle would push it aside, against its last step.
            standing = tracks.seeded | (tracks.best >= STANDING)
            turns = np.flatnonzero(standing), np.flatnonzero(~standing)
            tracks = _together(*(self._updated(tracks.take(rows), frame, residual, time) for rows in turns))
            response = self.scene.response(residual) if time % self._round < SOUGHT else None
            self._persistence.add(response, partial(self._carried, time))
            born = self._updated(self._births(tracks, seeds[time], frame, response), frame, residual, time)
            tracks = _together(tracks, born)
        rows = Paths(*map(np.concatenate, zip(*self._rows, strict=True)))
        lasting = self._persistence.share * self.scene.sure_evidence
        rows = self._without_hills(self._without_halves(rows.in_order()))
        return _confirmed(rows, self.scene.confirming_score, max(TOLL, lasting))

    def _carried(self, time: int, places: np.ndarray, gain: float = 1.0) -> np.ndarray:
        """Return the flow's step into this frame, from these places in the one before."""
        flow, time = self.earlier.flow, self.frames - time
        return flow.common(time, time - 1, places) - gain * flow.into(time, places, backwards=True)

    def _predicted(self, tracks: Tracks, time: int) -> Tracks:
        motion, size = self.earlier.motion, self.unknowns + self.axes
        x, v = np.arange(self.axes), np.arange(self.unknowns, size)
        F, Q = np.eye(size), np.zeros((size, size))
        F[x, v] = F[v, v] = motion.persistence
        Q[x, x] = Q[x, v] = Q[v, x] = Q[v, v] = motion.process_variance
        Q[x, x] += motion.brownian_variance
        Q[self.axes : self.unknowns, self.axes : self.unknowns] = self.earlier.appearance.change
        mean, covariance = predict(Gaussian(tracks.mean, tracks.covariance), F, Q)
        mean[:, x] += self._carried(time, tracks.mean[:, x], motion.flow_gain)
        return tracks._replace(mean=mean, covariance=covariance)

    def _joined(self, tracks: Tracks) -> Tracks:
        """Where two tracks have come to share one particle, give it all to the better."""
        n, widths, template = self.unknowns, self.scene.widths, slice(self.axes, self.unknowns)
        pairs = self._overlapping(tracks.mean, HALVES_GAP)
        if not len(pairs):
            return tracks
        pairs = np.take_along_axis(pairs, np.argsort(-tracks.score[pairs], axis=1), axis=1)
        whole = merged(tracks.mean[pairs.T, :n], widths)
        halves = self.earlier.appearance.are_halves(
            tracks.mean[pairs.T, template], whole[:, template], tracks.covariance[pairs.T, template, template]
        )
        free, kept = np.ones((2, len(tracks.number)), bool)
        for pair, unknowns in zip(pairs[halves], whole[halves], strict=True):
            if free[pair].all():
                tracks.mean[pair[0], :n], free[pair], kept[pair[1]] = unknowns, False, False
                tracks.covariance[pair[0]] += tracks.covariance[pair[1]]
                self._absorbed.append(tracks.number[pair])
        return tracks.take(np.flatnonzero(kept))

    def _without_halves(self, rows: Paths) -> Paths:
        """Less the last rows of each absorbed track, for as long as it had been beside the other."""
        kept = np.ones(len(rows.track), bool)
        for pair in self._absorbed:
            whole, half = map(np.arange, *np.searchsorted(rows.track, [pair, pair + 1]))
            whole, half = whole[::-1][: len(half)], half[::-1][: len(whole)]
            gap = np.linalg.norm((rows.estimate[whole] - rows.estimate[half]) / self.scene.widths, axis=1)
            kept[half[np.logical_and.accumulate(gap < TOGETHER_GAP)]] = False
        return rows.take(np.flatnonzero(kept))

    def _without_hills(self, rows: Paths) -> Paths:
        """Less the tracks whose templates have spread over what the background's estimate left of a hill."""
        excess = (rows.template[:, 1:3].mean(axis=1) - np.log(WIDEST)) * rows.evidence.clip(0)
        return rows.take(np.flatnonzero(np.bincount(rows.track, excess)[rows.track] <= 0))

    def _shifted(self, tracks: Tracks, frame: Whitened) -> Tracks:
        """Moved along with any jump that the picture shows their neighbourhood to have made."""
        scene, x, places = self.scene, np.arange(self.axes), tracks.mean[:, : self.axes]
        height = np.exp(tracks.mean[:, self.axes]) / frame.noise_at(places)
        overlap = np.prod(2 / (1 + np.exp(-2 * log_widths(tracks.mean, self.axes))), axis=1) ** 0.5
        known = np.flatnonzero((tracks.best >= scene.confirming_score) & scene.holds(places))
        shifts = sudden_shifts(frame.response, places, height * overlap * scene.gain, known, scene.widths)
        tracks.mean[:, x] += shifts
        tracks.covariance[:, x, x] += shifts.any(axis=1, keepdims=True) * scene.widths**2
        return tracks

    def _updated(self, tracks: Tracks, frame: Whitened, residual: np.ndarray, time: int) -> Tracks:
        """Return the tracks that live on, after they have been fitted to the residual and taken from it."""
        tracks = tracks.take(np.flatnonzero(self.scene.holds(tracks.mean[:, : self.axes], margin=1.0)))
        if not len(tracks.number):
            return tracks
        x, n, motion = np.arange(self.axes), self.unknowns, self.earlier.motion
        noise = frame.noise_at(tracks.mean[:, x])
        offset = np.log(noise)[:, None] * (np.arange(n) == self.axes)
        mean, P = tracks.mean[:, :n] - offset, tracks.covariance
        found, steady = mean.copy(), np.ascontiguousarray(P[:, x, x])
        gates = Gates(steady, steady + motion.manoeuvre_variance, np.log(MANOEUVRE_SHARE))
        manoeuvred = search(self._canvas, residual, found, gates)
        P[:, x, x] += manoeuvred[:, None] * motion.manoeuvre_variance
        P[:, x + n, x + n] += manoeuvred[:, None] * MANOEUVRE_SHARE**-0.5 * motion.process_variance
        precision, log_volume = inverted(P[:, :n, :n])
        fit = Fit(
            mean, precision, self.scene.shot_gain / noise, found, np.empty_like(precision), np.empty(len(P))
        )
        fit_groups(self._canvas, residual, fit, self._overlapping(found, TOGETHER_GAP))

        change = found - mean
        pull = (precision @ change[..., None])[..., 0]
        occam = inverted(fit.covariance)[1] - log_volume - (pull * change).sum(axis=1)
        area = np.exp(log_widths(found, self.axes)[:, :2].sum(axis=1))
        light = fit.log_ratio / self.scene.noise_under(area)
        ratio = np.nan_to_num(light + occam / 2 + manoeuvred * np.log(MANOEUVRE_SHARE), nan=-np.inf)
        evidence = np.logaddexp(ratio + np.log1p(-DARK_SHARE), np.log(DARK_SHARE))
        found += _towards_marginal(precision, fit.covariance, self.axes)
        change = found - mean
        # The mixture of "it shows" and "it is dark" is collapsed, as in probabilistic data association.
        shows = special.expit(ratio - special.logit(DARK_SHARE))[:, None]
        gain = P[:, :, :n] @ precision
        step = (gain @ change[..., None])[..., 0]
        shrink = gain @ (fit.covariance - P[:, :n, :n]) @ gain.transpose(0, 2, 1)
        spread = (1 - shows[..., None]) * step[:, :, None] * step[:, None]
        after = P + shows[..., None] * ((shrink + shrink.transpose(0, 2, 1)) / 2 + spread)
        score = tracks.score + evidence - TOLL
        first = np.where(tracks.best == 0, np.minimum(tracks.score, 0), 0)
        beliefs = Gaussian(mean + offset, P[:, :n, :n]), Gaussian(found + offset, fit.covariance)
        self._rows.append(measured_rows(self.scene, frame, tracks.number, time, *beliefs, evidence + first))
        score = score - first
        tracks = tracks._replace(
            mean=tracks.mean + shows * step,
            covariance=after,
            score=score,
            best=np.maximum(tracks.best, score),
        )
        patience = np.where(tracks.best >= self.scene.confirming_score, PATIENCE, TRIAL_PATIENCE)
        return tracks.take(np.flatnonzero((score > 0) & (score > tracks.best - patience)))

    def _overlapping(self, unknowns: np.ndarray, most: float) -> np.ndarray:
        """Return the pairs within so many of their mean widths, the closest first."""
        places = unknowns[:, : self.axes] / self.scene.widths
        size = np.exp(log_widths(unknowns, self.axes).max(axis=1))
        tree = KDTree(places, balanced_tree=False, compact_nodes=False)
        pairs = tree.query_pairs(most * size.max(initial=0), output_type="ndarray")
        gap = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1) / size[pairs].mean(axis=1)
        order = np.argsort(gap, kind="stable")
        return pairs[order[gap[order] < most]].astype(np.int64)

    def _births(
        self, tracks: Tracks, seeds: np.ndarray, frame: Whitened, response: np.ndarray | None
    ) -> Tracks:
        """Start trials on the earlier sweep's particles that have no track, and on the residual's peaks."""
        scene, places = self.scene, tracks.mean[:, : self.axes] / self.scene.widths
        known = self.earlier.paths.estimate[seeds] / scene.widths
        free = _unmatched(known, places)
        if response is None:
            return self._newborn(seeds[free], places[:0], np.zeros(0), np.zeros(0))
        at = find_peaks(response, scene.skewed(BIRTH_HEIGHT), max(scene.widths[0], 1.0))
        heights, peaks = response.take(at).astype(float), np.zeros((len(at), 3))
        refine_peaks(response, at, peaks)
        peaks = peaks[:, : self.axes]
        new = heights > BIRTH_HEIGHT + MISFIT * (frame.response.take(at) - heights)
        new &= np.isinf(KDTree(known[free]).query(peaks / scene.widths, distance_upper_bound=SAME_GAP)[0])
        peaks, heights = peaks[new], heights[new]
        height = heights * frame.noise_at(peaks) / scene.gain
        others = KDTree(np.vstack([places, known[free]]))
        near = np.isfinite(others.query(peaks / scene.widths, distance_upper_bound=HALO_GAP)[0])
        return self._newborn(seeds[free], peaks, height, heights, near)

    def _newborn(
        self,
        seeds: np.ndarray,
        peaks: np.ndarray,
        height: np.ndarray,
        significance: np.ndarray,
        near: np.ndarray | bool = False,
    ) -> Tracks:
        axes, n, earlier, count = self.axes, self.unknowns, self.earlier, len(seeds) + len(peaks)
        x, old, new = np.arange(axes), slice(len(seeds)), slice(len(seeds), None)
        guess, variance = np.zeros((count, n - axes)), np.full((count, n - axes), UNKNOWN)
        guess[old], variance[old] = earlier.paths.template[seeds], earlier.paths.template_variance[seeds]
        guess[new, 0], variance[new, 0] = np.log(height), 1 / significance**2
        templates, odd = earlier.appearance.of_newborn(guess, variance)
        mean, P = np.zeros((count, n + axes)), np.zeros((count, n + axes, n + axes))
        mean[:, axes:n], P[:, axes:n, axes:n] = templates
        mean[:, x], P[:, x, x] = np.vstack([earlier.paths.estimate[seeds], peaks]), self.scene.widths**2
        P[old, x, x] = 2 * earlier.paths.estimate_variance[seeds]
        mean[old, n:], P[old, x + n, x + n] = -earlier.velocity[0, seeds], earlier.velocity[1, seeds]
        P[new, x + n, x + n] = earlier.motion.velocity_variance
        numbers, self._started = self._started + np.arange(count), self._started + count
        score = np.repeat([0.0, -BIRTH_COST], [len(seeds), len(peaks)])
        born = Tracks(numbers, mean, P, score, np.zeros(count), np.arange(count) < len(seeds))
        return born.take(np.flatnonzero(np.append(np.ones(len(seeds), bool), ~(odd[new] & near))))


def _together(*parts: Tracks) -> Tracks:
    return Tracks(*map(np.concatenate, zip(*parts, strict=True)))


def _towards_marginal(precision: np.ndarray, covariance: np.ndarray, axes: int) -> np.ndarray:
    """Move the joint mode to that with the position integrated out, by a Newton step on -log det(H) / 2.

    A free position climbs onto the noise, so at the joint mode a faint particle is too high and too narrow.
    The pixels' share of H along axis i goes as exp(2 h + Σ s - 2 s_i).
    """
    x, slope = np.arange(axes), np.zeros(precision.shape[:2])
    share = np.clip(1 - covariance[:, x, x] * precision[:, x, x], 0, 1)
    slope[:, axes] = -share.sum(axis=1)
    log_widths(slope, axes)[:] = share + slope[:, axes, None] / 2
    return (covariance @ slope[..., None])[..., 0]


def _unmatched(seeds: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Say which seeds are left when each place has taken its nearest, in two rounds."""
    free, spare = np.ones(len(seeds), bool), np.arange(len(places))
    for _ in range(2):
        left = np.flatnonzero(free)
        distance, seed = KDTree(seeds[left]).query(places[spare], distance_upper_bound=SAME_GAP)
        order = np.argsort(distance)[: np.isfinite(distance).sum()]
        taken, first = np.unique(seed[order], return_index=True)
        free[left[taken]], spare = False, np.delete(spare, order[first])
    return free


def _confirmed(rows: Paths, least: float, toll: float) -> Paths:
    """Keep each track's run of rows with the highest score, if that is `least` or more."""
    starts = np.flatnonzero(np.diff(rows.track, prepend=-1))
    gains, kept = rows.evidence - toll, np.zeros(len(rows.track), bool)
    hopeful = np.add.reduceat(np.maximum(gains, 0), starts) >= least
    for start, stop in np.column_stack([starts, np.append(starts, len(gains))[1:]])[hopeful]:
        score = np.append(0, np.cumsum(gains[start:stop]))
        end = np.argmax(score - np.minimum.accumulate(score))
        begin = np.argmin(score[: end + 1])
        kept[start + begin : start + end] = score[end] - score[begin] >= least
    return rows.take(np.flatnonzero(kept & (rows.evidence > np.log(2 * DARK_SHARE))))
