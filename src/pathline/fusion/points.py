"""The table of fused points."""

import numpy as np

from pathline.fusion.intersect import Fits
from pathline.fusion.sightings import Sightings

PAIRS = {"xy": (0, 1), "xz": (0, 2), "yz": (1, 2)}


def position_columns(point: np.ndarray, covariance: np.ndarray, axes: int) -> dict[str, np.ndarray]:
    """Return coordinates, standard errors and correlations, from points and their covariances."""
    errors = np.sqrt(np.einsum("nii->ni", covariance))
    columns = {name: point[:, k] for k, name in enumerate("xyz"[:axes])}
    columns |= {f"{name}_error": errors[:, k] for k, name in enumerate("xyz"[:axes])}
    for name, (i, j) in PAIRS.items():
        if j < axes:
            columns[f"{name}_correlation"] = covariance[:, i, j] / (errors[:, i] * errors[:, j])
    return columns


def point_columns(sightings: Sightings, fits: Fits, probability: np.ndarray) -> dict[str, np.ndarray]:
    """Return a row for each tuple, whose members number the rows of `sightings`."""
    rows = np.append(sightings.row, -1)[fits.members]
    return {
        "frame": sightings.frame[fits.members.max(axis=1)],
        **position_columns(fits.point, fits.matrices(), len(sightings.volume)),
        "probability": probability,
        "chi_squared": fits.chi_squared,
        "sightings": (rows >= 0).sum(axis=1),
        **{f"row_{sensor.name}": rows[:, k] for k, sensor in enumerate(sightings.rig.sensors)},
    }
