"""One block of spots, indexed once and weighed under any model."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pathline.linking.association.chains import chained, likeliest_links
from pathline.linking.association.constraints import NO_CONSTRAINTS
from pathline.linking.association.field_of_view import ConstraintIndex, Observations, TrackPriors
from pathline.linking.association.forward_pass import build_graph
from pathline.linking.association.frame_index import build_index
from pathline.linking.association.graph import Graph
from pathline.linking.association.propagation import Beliefs, blank_beliefs, propagate
from pathline.linking.learning.rates import clutter_odds, resized
from pathline.linking.model import Limits, Model
from pathline.linking.motion.appearance import normal_scores
from pathline.linking.motion.filter import Covariates, Motion
from pathline.linking.motion.global_shift import Peak, commonest_step
from pathline.linking.spots import Spots

# With no limit given, a link may span this much time where whole frames are absent.
LONGEST_HOLE = 32
SURE = 0.8


class Posterior(NamedTuple):
    """A block's graph and the beliefs about it."""

    observed: Observations
    graph: Graph
    beliefs: Beliefs

    def links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Source, target and probability of every candidate link."""
        links = np.flatnonzero(self.graph.source[: self.graph.used[0]] >= 0)
        return self.graph.source[links], self.graph.target[links], self.beliefs.chance[links]

    def before(self) -> np.ndarray:
        """The likeliest tracks, as chains."""
        source, target, chance = self.links()
        made = likeliest_links(source, target, chance)
        return chained(len(self.observed.frame), source[made], target[made])

    def sure(self) -> np.ndarray:
        """The links beyond reasonable doubt, as chains."""
        links = np.flatnonzero(self.beliefs.chance > SURE)
        links = links[self.graph.source[links] >= 0]
        return chained(len(self.observed.frame), self.graph.source[links], self.graph.target[links])

    def real(self) -> np.ndarray:
        """Each spot's probability of being a particle."""
        return 1 - self.observed.clutter / self.beliefs.total


class Block:
    """Spots of successive frames. `spots` is the input taken in the index's `order`."""

    def __init__(self, spots: Spots, unit: np.ndarray, limits: Limits, shaken: bool) -> None:
        """`unit` is a length that means the same along each axis."""
        self.index, self.order, self.density = build_index(spots.position, spots.first, spots.field, unit)
        self.time = spots.time[spots.first[:-1]]
        self.spots, self.limits = spots[self.order], limits
        self.spacing = unit * np.exp(np.log(spots.spacing / unit).mean())
        self.frame = np.repeat(np.arange(len(self.time)), np.diff(self.index.first))
        self.scores = None if self.spots.features is None else normal_scores(self.spots.features)
        self.excess = self.spots.excess()
        self.no_flow = np.zeros((len(spots), 2, len(unit)))
        self.shift = np.zeros((len(self.time), len(unit)))
        if shaken:
            self.register(range(1, len(self.shift)), np.zeros(len(unit)))

    def peak(self, frame: int) -> Peak | None:
        """The commonest step into the frame."""
        start, middle, stop = self.index.first[frame - 1 : frame + 2]
        return commonest_step(
            self.spots.position[start:middle], self.spots.position[middle:stop], self.spacing
        )

    def register(self, frames: Iterable[int], usual: np.ndarray) -> bool:
        """Take these frames' commonest steps, less the usual one, as shifts. False if none has one."""
        steps = np.diff(self.shift, axis=0, prepend=0)
        peaks = {frame: peak for frame in frames if (peak := self.peak(frame))}
        for frame, peak in peaks.items():
            steps[frame] = peak.step - usual * (self.time[frame] - self.time[frame - 1])
        self.shift = np.cumsum(steps, axis=0)
        return bool(peaks)

    def steadied(self) -> np.ndarray:
        """The positions less the picture's shifts."""
        return self.spots.position - self.shift[self.frame] if self.shift.any() else self.spots.position

    def infer(
        self, model: Model, motion: Motion, flow: np.ndarray, constraints: ConstraintIndex = NO_CONSTRAINTS
    ) -> Posterior:
        """Build the graph and propagate plain beliefs over it."""
        rates, appearance = model.rates, model.appearance
        if appearance is None or self.scores is None:
            features, correlation, scale = np.empty((len(self.frame), 0)), np.empty(0), np.empty(0)
        else:
            features, correlation, scale = (
                self.scores @ appearance.projection,
                appearance.correlation,
                appearance.scale,
            )
        particles = self.density * (1 - rates.clutter)
        clutter = particles * clutter_odds(rates, self.spots.evidence)
        covariates = Covariates(self.excess, flow)
        observed = Observations(
            self.index,
            self.time,
            self.frame,
            self.spots.position,
            self.shift,
            covariates,
            particles,
            clutter,
            features,
        )
        max_step, max_gap = self.limits
        gap = np.concatenate([[0.0], resized(rates.gaps, max_gap)])
        later = np.maximum(1 - np.cumsum(gap), 0)
        longest = max(LONGEST_HOLE, len(gap)) if max_gap is None else len(gap) - 1
        time, frames = self.time, np.arange(len(self.time))
        ahead, behind = (
            np.searchsorted(time, time + longest, "right") - 1,
            np.searchsorted(time, time - longest),
        )
        reachable = np.minimum([ahead - frames, frames - behind], len(gap) - 1)
        priors = TrackPriors(
            rates.birth, rates.death, gap, later, reachable, float(max_step), correlation, scale
        )
        graph = build_graph(observed, motion, priors, constraints)
        beliefs = blank_beliefs(graph, clutter)
        propagate(graph, clutter, beliefs, False, 2)
        return Posterior(observed, graph, beliefs)
