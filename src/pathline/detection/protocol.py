"""What every detector offers, whether it finds spots, bodies or labelled regions."""

from typing import Any, NamedTuple, Protocol

import numpy as np

# An object's support: too faint to report unless a track runs through it; sure by itself; beyond doubt.
FAINT, SURE, CERTAIN = 0.0, 1.0, 2.0
# Unlike the wanted objects. It counts against its track, which so needs a fair share of sure ones.
DOUBTFUL = -0.25


class Found(NamedTuple):
    """The objects of one frame, or of several, in the movie's own pixels and intensities."""

    columns: dict[str, np.ndarray]  # x, y, [z], their errors, brightness, size, and the detector's own
    evidence: np.ndarray  # the log-likelihood ratio of an object against clutter
    support: np.ndarray  # DOUBTFUL, FAINT, SURE or CERTAIN

    def take(self, rows: np.ndarray) -> "Found":
        """These objects alone."""
        return Found({k: v[rows] for k, v in self.columns.items()}, self.evidence[rows], self.support[rows])


class Detector(Protocol):
    """Learned once from a sample, and then applied to each frame alone. It pickles, and never changes."""

    @property
    def sees_objects(self) -> bool:
        """Whether the sample held any."""

    def find(self, frame: np.ndarray, faint: bool = False) -> Found:
        """A frame's objects. With `faint`, also the candidates that only a track could confirm."""

    def settings(self) -> dict[str, Any]:
        """What was learned, for the table's `attrs`."""

    def described(self) -> str:
        """The same in one line, for the summary."""


def joined(parts: list[Found]) -> Found:
    """The objects of at least one frame, one frame after another."""
    return Found(
        {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns},
        np.concatenate([part.evidence for part in parts]),
        np.concatenate([part.support for part in parts]),
    )


def confirmed(support: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """Which tracks are not clutter, from the sums along each of its support and of P(real) - 1/2.

    Faint peaks can line up by chance, or stay put on a fixed pattern of the sensor. So a track also needs
    two objects that are sure by themselves, or one that is beyond doubt.
    """
    return (belief > 0) & (support >= CERTAIN)
