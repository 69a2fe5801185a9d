"""The detector that was chosen, with the places where it must not look and the doubts about it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pathline.detection.hints import value_at
from pathline.detection.protocol import DOUBTFUL, Detector, Found, sees_colour


@dataclass(frozen=True, eq=False)
class Chosen:
    """It is a `Detector` itself."""

    inner: Detector
    mask: np.ndarray | None = None  # (y, x): where objects may be
    scenery: np.ndarray | None = None  # and where they count only if their tracks go elsewhere too
    doubts: tuple[str, ...] = ()
    blind: bool = False  # whether the frames that it was chosen on showed hardly any objects
    right: float | None = None  # the chooser's probability that its choice is right, if it was asked

    @property
    def sees_objects(self) -> bool:
        return self.inner.sees_objects

    @property
    def sees_colour(self) -> bool:
        return sees_colour(self.inner)

    def find(self, frame: np.ndarray, faint: bool = False) -> Found:
        found = self.inner.find(frame, faint)
        if self.mask is None and self.scenery is None:
            return found
        x, y = found.columns["x"], found.columns["y"]
        kept = np.ones(len(x), bool) if self.mask is None else value_at(self.mask, x, y)
        if self.scenery is not None:
            on_scenery = value_at(self.scenery, x, y)
            found = found._replace(support=np.where(on_scenery, DOUBTFUL, found.support))
            kept &= ~on_scenery | faint
        return found.take(np.flatnonzero(kept))

    def settings(self) -> dict[str, Any]:
        right = {} if self.right is None else {"chance right": round(self.right, 2)}
        return {"objects": "spots"} | self.inner.settings() | right

    def described(self) -> str:
        said = [self.inner.described()]
        if self.mask is not None:
            said.append(f"{1 - self.mask.mean():.1%} of the frame is left out by the mask or the region.")
        if self.scenery is not None:
            said.append(f"Scenery, {self.scenery.mean():.1%} of the frame, is not tracked.")
        return " ".join(said)
