"""What is repaired before any filter runs: impulses, then stripes. Pictures are (y, x, channel)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pathline.restoration.noise import impulses, stripes
from pathline.restoration.noise.impulses import Impulses


class Defects(NamedTuple):
    """The impulses, and the axes along which stripes run, for each channel that has any."""

    impulses: dict[int, Impulses]
    stripes: dict[int, tuple[int, ...]]

    def repaired(self, picture: np.ndarray) -> np.ndarray:
        if not (self.impulses or self.stripes):
            return picture
        picture = picture.copy()
        for channel, found in self.impulses.items():
            picture[..., channel] = found.removed(picture[..., channel])
        for channel, axes in self.stripes.items():
            picture[..., channel] = stripes.removed(picture[..., channel], axes)
        return picture


NO_DEFECTS = Defects({}, {})


def learn(pictures: Sequence[np.ndarray]) -> Defects:
    """Learn the defects that some pictures share."""
    channels = [[picture[..., c] for picture in pictures] for c in range(pictures[0].shape[2])]
    return Defects(
        {c: found for c, own in enumerate(channels) if (found := impulses.learn(own))},
        {c: axes for c, own in enumerate(channels) if (axes := stripes.learn(own))},
    )
