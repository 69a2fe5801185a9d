"""Tagged bearings, grouped by who took them, of which fix, and from where."""

import numpy as np
import pandas as pd

from pathline.fusion.bearing_errors import Looks

SAME_PLACE = 1e-3  # of a fix's baseline, within which two places are the same
NEAR_PLACE = 1 / 32  # likewise in a fix of many bearings, which bounds the cost
MANY_BEARINGS = 32  # from which NEAR_PLACE holds
# Unnamed observers are told apart by their places if each of these serves this many fixes on average.
FIXES_A_STATION = 3
# More names than this are those of places or of rows, and the cost grows as their cube.
MOST_OBSERVERS = 100


def numbered(*keys: np.ndarray) -> np.ndarray:
    """Number each combination of keys from 0, rising with the first key."""
    return pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys)))).ngroup().to_numpy()


def observers_of(
    names: np.ndarray | None, places: np.ndarray, fix: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return each bearing's observer as a number, and their names.

    Unnamed, they are fixed stations, or all one.
    """
    if names is not None:
        observer, distinct = pd.factorize(names)
        if len(distinct) <= MOST_OBSERVERS:
            return observer, [str(name) for name in distinct]
    station = numbered(*places.T)
    count = station.max() + 1
    if count > MOST_OBSERVERS or numbered(fix, station).max() + 1 < FIXES_A_STATION * count:
        return np.zeros(len(fix), int), ["observer"]
    firsts = places[np.unique(station, return_index=True)[1], : 2 + places[:, 2].any()]
    return station, [f"({', '.join(f'{value:.10g}' for value in place)})" for place in firsts]


def places_of(fix: np.ndarray, observer: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Number the bearings so that repeats share a number: those of one fix, observer and place."""
    grouped = pd.DataFrame(at).groupby(fix)
    low, high = grouped.transform("min").to_numpy(), grouped.transform("max").to_numpy()
    share = np.where(np.bincount(fix)[fix] > MANY_BEARINGS, NEAR_PLACE, SAME_PLACE)
    side = np.maximum(share * (high - low).max(axis=1), 1e-100)
    return numbered(fix, observer, *np.rint((at - low) / side[:, None]).T)


def looks_of(
    look: np.ndarray,
    fix: np.ndarray,
    channel: np.ndarray,
    precision: np.ndarray,
    miss: np.ndarray,
    gradient: np.ndarray,
    direction: np.ndarray,
) -> Looks:
    """Return the weighted means of single angles; `look` numbers them from 0, in order of fix."""
    total, firsts = np.bincount(look, precision), np.unique(look, return_index=True)[1]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(look, precision * column) / total for column in values.T])

    root, middle, towards = np.sqrt(total), mean(miss[:, None])[:, 0], mean(direction)
    scatter = np.bincount(look, precision * (miss - middle[look]) ** 2)
    count = np.bincount(look)
    # Repeats that are all the same are copies of one bearing.
    copies = np.bincount(look, miss != miss[firsts][look]) == 0
    root, count = np.where(copies, root / np.sqrt(count), root), np.where(copies, 1, count)
    towards /= np.maximum(np.linalg.norm(towards, axis=1, keepdims=True), 1e-100)
    return Looks(
        fix[firsts],
        channel[firsts],
        count,
        root,
        root * middle,
        root[:, None] * mean(gradient),
        towards,
        scatter,
    )


def worth_of(series: np.ndarray, fix: np.ndarray, miss: np.ndarray, fixes: int) -> np.ndarray:
    """Tell what each fix adds to the evidence, where a tag's fixes repeat the residuals of those before.

    `series` numbers the bearings of one tag from one place. With a correlation r from fix to fix, n fixes
    are worth n (1 - r) / (1 + r) independent ones, and at least one.
    """
    means = pd.Series(miss).groupby([series, fix]).mean()
    runs, own = (means.index.get_level_values(level).to_numpy() for level in (0, 1))
    follows = runs[1:] == runs[:-1]
    early, late = means.to_numpy()[:-1][follows], means.to_numpy()[1:][follows]
    worth = np.ones(fixes)
    correlation = 2 * early @ late / max(early @ early + late @ late, 1e-300)
    if correlation * np.sqrt(follows.sum()) > 3:
        np.minimum.at(
            worth, own, np.maximum((1 - correlation) / (1 + correlation), 1 / np.bincount(runs)[runs])
        )
    return worth
