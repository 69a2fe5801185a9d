"""Measures each track as a whole: how long, far, fast and straight, and its place in a lineage."""

import numpy as np
import pandas as pd

from pathline.analysis.times import elapsed_frames
from pathline.analysis.units import Units
from pathline.analysis.velocity import steps_of
from pathline.assignment.chains import track_numbers
from pathline.tables import axes_of

AVERAGED = ("brightness", "area", "volume", "size", "length", "width", "mass", "confidence")
# The powers of length and of time in the columns that have a unit.
DIMENSIONS = {
    **dict.fromkeys(("duration", "cycle_time"), (0, 1)),
    **dict.fromkeys(("distance", "displacement", "max_displacement"), (1, 0)),
    **dict.fromkeys(("mean_speed", "median_speed", "max_speed", "net_speed"), (1, -1)),
}


def track_summary(tracks: pd.DataFrame, units: Units) -> pd.DataFrame:
    """Give a row for each particle, indexed by it. The rows must all have one."""
    numbers, elapsed = track_numbers(tracks), elapsed_frames(tracks)
    steps, order = steps_of(tracks, units, elapsed), np.lexsort((tracks["frame"], numbers))
    points, counts = tracks[axes_of(tracks)].to_numpy(float) * units.scale, np.bincount(numbers)
    first, last = order[counts.cumsum() - counts], order[counts.cumsum() - 1]
    moves, owner = steps.ends[:, 1] - steps.ends[:, 0], numbers[steps.after]

    def by_track(values: np.ndarray, how: str, owners: np.ndarray = owner) -> np.ndarray:
        return pd.Series(values, dtype=float).groupby(owners).agg(how).reindex(range(len(counts))).to_numpy()

    lengths, speeds = np.linalg.norm(moves, axis=1), np.linalg.norm(steps.velocity, axis=1)
    distance, duration = (
        np.bincount(owner, lengths, len(counts)),
        (elapsed[last] - elapsed[first]) / units.fps,
    )
    displacement = np.linalg.norm(points[last] - points[first], axis=1)
    turns = (steps.before[1:] == steps.after[:-1]) & (lengths[1:] > 0) & (lengths[:-1] > 0)
    cosines = np.sum(moves[1:] * moves[:-1], axis=1)[turns] / (lengths[1:] * lengths[:-1])[turns]
    numeric = tracks.select_dtypes("number")
    means = [name for name in (*axes_of(tracks), *AVERAGED) if name in numeric]
    columns = {
        "first_frame": tracks["frame"].to_numpy()[first],
        "last_frame": tracks["frame"].to_numpy()[last],
        "points": counts,
        "duration": duration,
        "distance": distance,
        "displacement": displacement,
        "max_displacement": by_track(np.linalg.norm(points - points[first[numbers]], axis=1), "max", numbers),
        "mean_speed": _ratio(distance, duration),
        "median_speed": by_track(speeds, "median"),
        "max_speed": by_track(speeds, "max"),
        "net_speed": _ratio(displacement, duration),
        "straightness": _ratio(displacement, distance).clip(max=1),
        "turning": by_track(np.degrees(np.arccos(cosines.clip(-1, 1))), "mean", owner[1:][turns]),
        **{
            f"mean_{name}": by_track(numeric[name].to_numpy(float, na_value=np.nan), "mean", numbers)
            for name in means
        },
    }
    ids = pd.Index(tracks["particle"].to_numpy()[first], name="particle")
    if "parent" in tracks:
        columns |= _lineage(ids, tracks["parent"].to_numpy()[first], elapsed[first] / units.fps)
    return pd.DataFrame(columns, ids)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)


def _lineage(ids: pd.Index, parents: np.ndarray, births: np.ndarray) -> dict[str, np.ndarray]:
    """Count generations from 0. A cycle runs from a cell's birth to its daughters', if both were seen."""
    mother = ids.get_indexer(pd.Index(parents))
    born = mother >= 0
    born[born] = births[mother[born]] < births[born]  # so that no chain of mothers is a loop
    generation, root, ancestor = np.zeros(len(ids), int), np.arange(len(ids)), np.where(born, mother, -1)
    line = ancestor.copy()
    while (known := line >= 0).any():
        generation, root[known], line[known] = generation + known, line[known], ancestor[line[known]]
    daughters, division = np.bincount(mother[born], minlength=len(ids)), np.full(len(ids), np.inf)
    np.minimum.at(division, mother[born], births[born])
    whole = born & (daughters[ancestor] > 1) & (daughters > 1)
    return {
        "parent": parents,
        "root": ids.to_numpy()[root],
        "generation": generation,
        "daughters": daughters,
        "cycle_time": np.where(whole, division - births, np.nan),
    }
