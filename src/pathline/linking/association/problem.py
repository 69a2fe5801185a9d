"""One block of spots, indexed once and weighed under any model."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pathline.linking.association.chains import chained, likeliest_links
from pathline.linking.association.field_of_view import (
    Observations,
    StepMixture,
    TrackPriors,
    appearance_ratio,
    border_of,
    gaps_of,
)
from pathline.linking.association.forward_pass import build_graph
from pathline.linking.association.frame_index import build_index
from pathline.linking.association.graph import Graph
from pathline.linking.association.propagation import Beliefs, blank_beliefs, propagate
from pathline.linking.association.timeline import Timeline
from pathline.linking.learning.rates import clutter_odds, resized
from pathline.linking.model import Limits, Model
from pathline.linking.motion.appearance import normal_scores, of_the_particle
from pathline.linking.motion.paths import Covariates
from pathline.linking.motion.replacement import Moves
from pathline.linking.spots import Spots

NO_MIXTURE = StepMixture(np.empty(0), np.empty((0, 1)), np.empty((0, 1)))
# Hypotheses less probable than this, given the frames so far, are dropped.
UNLIKELY = 3e-4
# A linking that only teaches or guides another drops them sooner.
ROUGH = 3e-3
# A link this probable is beyond reasonable doubt.
SURE = 0.8

# Features that nearly repeat each other give projections with long tails. Beyond so many standard deviations,
# the normal law would make two such spots alike beyond any doubt, and beyond a float's range.
FARTHEST_APPEARANCE = 4.0


class Posterior(NamedTuple):
    """A block's graph and the beliefs about it."""

    observed: Observations
    graph: Graph
    beliefs: Beliefs

    def links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the source, target and probability of every candidate link."""
        links = np.flatnonzero(self.graph.source[: self.graph.used[0]] >= 0)
        return self.graph.source[links], self.graph.target[links], self.beliefs.chance[links]

    def before(self) -> np.ndarray:
        """Return the likeliest tracks, as chains."""
        source, target, chance = self.links()
        made = likeliest_links(source, target, chance)
        return chained(len(self.observed.frame), source[made], target[made])

    def sure(self) -> np.ndarray:
        """Return the links beyond reasonable doubt, as chains."""
        links = np.flatnonzero(self.beliefs.chance > SURE)
        links = links[self.graph.source[links] >= 0]
        return chained(len(self.observed.frame), self.graph.source[links], self.graph.target[links])

    def real(self) -> np.ndarray:
        """Return each spot's probability of being a particle."""
        return 1 - self.observed.clutter / self.beliefs.total


class Block:
    """Spots of successive frames. `spots` is the input taken in the index's `order`."""

    def __init__(self, spots: Spots, unit: np.ndarray, limits: Limits) -> None:
        """Index the spots. `unit` is a length that means the same along each axis."""
        self.index, self.order, self.density = build_index(spots.position, spots.first, spots.field, unit)
        self.spots, self.limits, self.timeline = spots[self.order], limits, Timeline.of(spots)
        self.spacing = unit * np.exp(np.log(spots.spacing / unit).mean())
        self.frame = np.repeat(np.arange(len(self.timeline)), self.timeline.count)
        self._scores: dict[int, np.ndarray] = {}
        self.examined: dict[int, tuple[str, float]] = {}  # by frame: under which kind of motion, and its fall
        self.excess = self.spots.excess()
        self.no_flow = np.zeros((len(spots), 2, len(unit)))

    def scores(self, columns: np.ndarray) -> np.ndarray:
        """Return the normal scores of those features. A table may have hundreds, of which few are used."""
        assert self.spots.features is not None
        for column in set(columns.tolist()) - self._scores.keys():
            self._scores[column] = normal_scores(self.spots.features[:, [column]])
        return np.hstack([self._scores[column] for column in columns.tolist()])

    @cached_property
    def own_scores(self) -> np.ndarray | None:
        """Return the scores of all features, but zero for one that only tells the place or the time."""
        if self.spots.features is None:
            return None
        scores = self.scores(np.arange(self.spots.features.shape[1]))
        return scores * of_the_particle(scores, self.frame, self.spots.position, self.spacing)

    def _appearance(self, model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each spot's projections, and their correlations and scales."""
        law = model.appearance
        if law is None or self.spots.features is None or not law.used.any():
            return np.empty((len(self.frame), 0)), np.empty(0), np.empty(0)
        projected = self.scores(np.flatnonzero(law.used)) @ law.projection[law.used]
        return projected.clip(-FARTHEST_APPEARANCE, FARTHEST_APPEARANCE), law.correlation, law.scale

    def positions(self, frame: int) -> np.ndarray:
        """Return the positions of one frame's spots."""
        return self.spots.position[self.index.first[frame] : self.index.first[frame + 1]]

    def carried(self, spots: np.ndarray, frame: np.ndarray) -> np.ndarray:
        """Return where the whole picture's motion alone would have taken each spot by that frame."""
        position = self.spots.position[spots]
        if not self.timeline.warp.any():
            return position
        summed = np.cumsum(self.timeline.warp, axis=0)
        warp = summed[frame] - summed[self.frame[spots]]
        return position + np.einsum("nij,nj->ni", warp[..., :-1], position) + warp[..., -1]

    def moves(self, source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the time that each link spans, and its move less the whole picture's."""
        clock, frame = Timeline.clock(self.timeline.duration), self.frame[target]
        move = self.spots.position[target] - self.carried(source, frame)
        return clock[frame] - clock[self.frame[source]], move

    def link_moves(self, model: Model, flow: np.ndarray, source: np.ndarray, target: np.ndarray) -> Moves:
        """Measure what tells whether these links are replacements. A repeated frame counts as one step."""
        time, move = self.moves(source, target)
        gain = model.guidance.motion.initial_flow_gain if model.guidance else 0.0
        move = move - time[:, None] * (model.motion.drift + gain * flow[source, 0])
        features, *law = self._appearance(model)
        ratio = np.ones(len(time)) * appearance_ratio(features[source].T, features[target].T, *law)
        return Moves(np.where(time > 0, time, 1.0), move, ratio)

    def infer(self, model: Model, flow: np.ndarray | None = None, unlikely: float = UNLIKELY) -> Posterior:
        """Build the graph and propagate plain beliefs over it. A `flow` calls on the model's guidance."""
        rates = model.rates
        law = model if flow is None or model.guidance is None else model.guidance
        features, correlation, scale = self._appearance(model)
        gaps = gaps_of(resized(rates.gaps, self.limits.max_gap))
        frames, longest = self.timeline.frames(len(gaps) - 1, self.limits.max_gap)
        particles = self.density * (1 - rates.clutter)
        observed = Observations(
            tree=self.index,
            frames=frames,
            frame=self.frame,
            position=self.spots.position,
            covariates=Covariates(self.excess, self.no_flow if flow is None else flow),
            particles=particles,
            clutter=particles * clutter_odds(rates, self.spots.evidence),
            features=features,
        )
        priors = TrackPriors(
            border=border_of(self.index.field, law.motion, rates.birth, rates.death),
            gaps=gaps,
            longest=longest,
            unlikely=unlikely,
            max_step=float(self.limits.max_step),
            first_steps=law.first_steps or NO_MIXTURE,
            correlation=correlation,
            scale=scale,
        )
        graph = build_graph(observed, law.motion, priors)
        beliefs = blank_beliefs(graph, observed.clutter)
        propagate(graph, observed.clutter, beliefs, False, 2)
        return Posterior(observed, graph, beliefs)
