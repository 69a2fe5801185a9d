"""What every detector offers, whether it finds spots, bodies or labelled regions."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

# An object's support says what it does to confirm its track.
DOUBTFUL = -0.25  # unlike the wanted objects: its track needs a fair share of sure ones
FAINT = 0.0  # too faint to report unless a track runs through it
SURE = 1.0  # sure by itself
CERTAIN = 2.0  # beyond doubt
GIVEN = np.inf  # the user's own, which is never dropped

POLARITIES = {1: "bright", -1: "dark", 0: "bright and dark"}


class Regions(NamedTuple):
    """One frame's objects, pixel by pixel."""

    at: np.ndarray  # flat indices, rising
    region: np.ndarray  # of each, from 0
    labels: np.ndarray  # each region's value in the frame

    def take(self, rows: np.ndarray) -> "Regions":
        """Keep only these regions, and number them in that order."""
        number, kept = np.full(len(self.labels), -1), np.arange(len(self.labels))[rows]
        number[kept] = np.arange(len(kept))
        region = number[self.region]
        return Regions(self.at[region >= 0], region[region >= 0], self.labels[kept])


class Found(NamedTuple):
    """The objects that a detector found in a frame, in the movie's own pixels and intensities.

    Attributes
    ----------
    columns : dict of arrays
        `x`, `y`, and in a stack `z`. Optionally their standard errors `x_error` and so on, `brightness`,
        `size`, and any other numbers. Every frame has the same columns.
    evidence : array
        Each object's log-likelihood ratio against clutter.
    support : array
        0 for a candidate that only a track could confirm, 1 if it is sure, and 2 if it is beyond doubt.
        A track is kept if these add up to 2 along it.
    outlines : callable, optional
        Called only when masks are wanted, it returns three arrays: the flat indices of the objects' pixels,
        each pixel's object (from 0, in the order of the columns), and a label for each object.
    """

    columns: dict[str, np.ndarray]
    evidence: np.ndarray
    support: np.ndarray
    outlines: Callable[[], Regions] | None = None

    def take(self, rows: np.ndarray) -> "Found":
        """Keep only some of the objects.

        Parameters
        ----------
        rows : array
            Their indices, or a truth value for each object.

        Returns
        -------
        Found
        """
        columns = {name: column[rows] for name, column in self.columns.items()}
        outlines = self.outlines and partial(_taken, self.outlines, rows)
        return Found(columns, self.evidence[rows], self.support[rows], outlines)


def _taken(outlines: Callable[[], Regions], rows: np.ndarray) -> Regions:
    return Regions(*outlines()).take(rows)


class Detector(Protocol):
    """Learned once from a sample, and then applied to each frame alone. It pickles, and never changes.

    It may also have any of these:

    - `sees_colour`: if true, `find` is given frames (..., y, x, 3) where the movie has colour, and else grey.
    - `gives_evidence`: if false, the `evidence` means nothing, and the linker does without it.
    - `stored() -> dict`: JSON values and NumPy arrays with a "kind", from which `restore` makes it again.
    - `fitted_to(sample) -> (Detector, warnings)`: the detector of the same objects in another movie, with
      what belongs to the scene and the camera taken from that movie.
    """

    @property
    def sees_objects(self) -> bool:
        """Say whether the sample held any."""

    def find(self, frame: np.ndarray, faint: bool = False) -> Found:
        """Find a frame's objects. With `faint`, add the candidates that only a track could confirm."""

    def settings(self) -> dict[str, Any]:
        """Return what was learned, for the table's `attrs`."""

    def described(self) -> str:
        """Say in one line what was learned, for the summary."""


def sees_colour(detector: object) -> bool:
    """Say whether a detector is to be given frames in colour."""
    return bool(getattr(detector, "sees_colour", False))


def gives_evidence(detector: object) -> bool:
    """Say whether a detector's evidence is to be weighed."""
    return bool(getattr(getattr(detector, "inner", detector), "gives_evidence", True))


def joined(parts: list[Found]) -> Found:
    """Put the objects of one or more frames end to end, without their outlines."""
    return Found(
        {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns},
        np.concatenate([part.evidence for part in parts]),
        np.concatenate([part.support for part in parts]),
    )


def confirmed(support: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """Say which tracks are not clutter, from the sums along each of its support and of P(real) - 1/2.

    Faint peaks can line up by chance, or stay put on a fixed pattern of the sensor. So a track also needs
    two objects that are sure by themselves, or one that is beyond doubt.
    """
    return ((belief > 0) & (support >= CERTAIN)) | (support == GIVEN)
