"""Sensors that watch one volume."""

from dataclasses import dataclass

import numpy as np

from pathline.sensors.bearing import Bearing
from pathline.sensors.camera import Camera

Sensor = Camera | Bearing


@dataclass(frozen=True, eq=False)
class Rig:
    """Sensors, and a `volume` with a row (from, to) for x, for y and, unless all lies in a plane, for z."""

    sensors: tuple[Sensor, ...]
    volume: np.ndarray | None = None

    @property
    def pictures(self) -> list[str]:
        """Return the names of the cameras' movies, in order. Views that share a frame count once."""
        return list(dict.fromkeys(s.picture or s.name for s in self.sensors if isinstance(s, Camera)))
