"""Gathers what the graph so far says about each object: how it came, how it leaves, and what surrounds it."""

from typing import NamedTuple

import numpy as np

from pathline.assignment.chains import roots
from pathline.linking.lineage.densities import log_sphere
from pathline.linking.lineage.graph import DIVISION, LINK, MERGE, Graph, Objects
from pathline.linking.neighbourhood import Neighbourhood

NEIGHBOURS = 8  # for the local flow and the local density
CLASSES = 8  # of a covariate
EDGE_DISTANCES = 2.0 ** np.arange(-2, CLASSES - 3)  # the classes' limits, in typical steps inside the field


class Surroundings(NamedTuple):
    """What the positions alone give."""

    frames: Neighbourhood
    neighbours: np.ndarray  # (n, NEIGHBOURS), in the object's own frame; -1 where there are too few
    log_density: np.ndarray  # of objects per unit volume


class Side(NamedTuple):
    """Each object as seen in one direction of time. Velocities are per step, in that direction."""

    flow: np.ndarray  # the velocity that its neighbours suggest for its next step
    guided: np.ndarray  # the same, given also its own last step; NaN if there was none
    ending: np.ndarray  # classes for the hazard of ending: the edge, and whether it has a past
    splitting: np.ndarray  # classes for the hazard of splitting: age, speed and mass
    arising: np.ndarray  # classes for the hazard of having just come from a split in the other direction
    fresh: np.ndarray  # whether it has just come from a division or a merge

    def expected(self) -> np.ndarray:
        """Return the velocity of the next step."""
        return np.where(np.isnan(self.guided), self.flow, self.guided)


def surroundings_of(objects: Objects) -> Surroundings:
    """Find the neighbours, and the density by the k-th of them. That is never below the frame's mean."""
    at, dimensions = objects.position, objects.position.shape[1]
    low, high = at.min(axis=0), at.max(axis=0)
    frames = Neighbourhood(objects.time, at, np.ones(dimensions))
    distance, neighbours = (found[:, 1:] for found in frames.nearest(objects.time, at, NEIGHBOURS + 1))
    ball = log_sphere(dimensions) - np.log(dimensions) + dimensions * np.log(distance[:, -1] + 1)
    _, frame, counts = np.unique(objects.time, return_inverse=True, return_counts=True)
    log_density = np.maximum(np.log(NEIGHBOURS) - ball, np.log(counts[frame]) - np.log(high - low + 1).sum())
    return Surroundings(frames, neighbours, log_density)


def side_of(objects: Objects, around: Surroundings, graph: Graph) -> Side:
    """Describe each object along the graph's edges. Give it reversed to look back in time."""
    count, at = len(objects.time), objects.position
    steps = (at[graph.target] - at[graph.source]) / _spans(objects, graph.source, graph.target)[:, None]
    leaving = np.bincount(graph.source, minlength=count)
    total = np.column_stack([np.bincount(graph.source, axis, count) for axis in steps.T])
    step, moves = total / np.maximum(leaving, 1)[:, None], leaving > 0
    others = _mean_steps(step, moves, around.neighbours, objects.time)
    flow = others @ _regression(others[moves], step[moves])
    source, target = (ends[graph.kind == LINK] for ends in graph[:2])
    past = np.full((*at.shape, 2), np.nan)  # its own last step, and the flow that it was in
    past[target] = np.stack([step[source], flow[source]], axis=2)
    predictors = np.concatenate([others, past], axis=2)
    guided = predictors @ _regression(predictors[source], step[source])
    has_past = np.bincount(graph.target, minlength=count) > 0
    head = np.arange(count)
    head[target] = source
    head = roots(head)
    age = _spans(objects, head, np.arange(count)).astype(float)
    born, parted = (np.isin(head, graph.target[graph.kind == kind]) for kind in (DIVISION, MERGE))
    mass = _classes(np.full(count, np.nan) if objects.mass is None else objects.mass)
    speed = _classes(np.linalg.norm(past[:, :, 0] - past[:, :, 1], axis=1))
    return Side(
        flow,
        guided,
        np.stack([_edge_classes(objects, np.where(np.isnan(guided), flow, guided)), has_past]),
        np.stack([_classes(np.where(born, age, np.nan)), speed, mass]),
        np.stack([_classes(np.where(parted, age, np.nan)), speed]),
        (born | parted) & (age == 0),
    )


def _edge_classes(objects: Objects, velocity: np.ndarray) -> np.ndarray:
    """Class the objects by how far within the field their next step is expected to end."""
    at, then = objects.position, objects.position + velocity
    inside = np.minimum(then - at.min(axis=0), at.max(axis=0) - then).min(axis=1)
    edge = np.searchsorted(EDGE_DISTANCES, inside)
    if objects.clipped is not None:
        edge = np.where(objects.clipped, 0, np.maximum(edge, inside > 0))
    return edge


def _spans(objects: Objects, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(objects.time[second] - objects.time[first])


def _mean_steps(steps: np.ndarray, moves: np.ndarray, neighbours: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Average the steps of other objects, (n, axes, 3): the nearest, the near, and all in the frame."""
    steps, moves, means = np.vstack([steps, np.zeros(steps.shape[1])]), np.append(moves, False), []
    for near in (neighbours[:, : NEIGHBOURS // 2 - 1], neighbours):
        means.append(steps[near].sum(axis=1) / np.maximum(moves[near].sum(axis=1), 1)[:, None])
    steps, moves, frame = steps[:-1], moves[:-1], np.unique(time, return_inverse=True)[1]
    others = np.column_stack([np.bincount(frame, axis)[frame] for axis in steps.T]) - steps
    means.append(others / np.maximum(np.bincount(frame, moves)[frame] - moves, 1)[:, None])
    return np.stack(means, axis=2)


def _regression(predictors: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Fit coefficients that all axes share, with a ridge of ten typical steps against too few of them."""
    known = np.isfinite(predictors).all(axis=(1, 2))
    design, values = predictors[known].reshape(-1, predictors.shape[2]), steps[known].ravel()
    return np.linalg.solve(design.T @ design + 10 * np.eye(design.shape[1]), design.T @ values)


def _classes(values: np.ndarray) -> np.ndarray:
    """Make classes of equal counts; the last is for unknown values."""
    known = np.isfinite(values)
    limits = np.quantile(values[known], np.arange(1, CLASSES - 1) / (CLASSES - 1)) if known.any() else []
    return np.where(known, np.searchsorted(limits, values), CLASSES - 1)
