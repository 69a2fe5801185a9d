"""Finds the states of diffusion that molecules switch between, and says what was learned."""

import numpy as np
import pandas as pd

from pathline.analysis.diffusion.fit import fit_diffusion
from pathline.analysis.diffusion.state_learning import MOST_STATES
from pathline.analysis.diffusion.states import (
    LONGEST_GAP,
    MOST_CONDITIONED,
    States,
    stated_variances,
    states_of,
)
from pathline.analysis.diffusion.walks import Walks, continues, frame_step, selected, walks_of
from pathline.analysis.rows import is_measured, movies_of, moving_axes
from pathline.analysis.units import PixelSize, Units, in_units, physical_units, units_of
from pathline.errors import PathlineError
from pathline.feedback import counted, log
from pathline.formats.tables import TableSource
from pathline.pipeline.results.tracks import read_movies
from pathline.tables import axes_of

LEAST_LINKS = 30  # that follow another link; fewer cannot tell noise from motion
SAME_SCALE = 0.02  # movies whose pixels and frame rates differ by less share their states
MISFIT = 0.05  # the share of the jumps that the fit may put in the wrong bins, beyond chance


def states(
    tracks: TableSource,
    *,
    count: int | None = None,
    exposure: float | None = None,
    pixel_size: PixelSize = None,
    fps: float | None = None,
) -> pd.DataFrame:
    """Learn the states of diffusion that the particles switch between, and give each row its state.

    It allows for noise, blur, gaps, wrong links, bleaching, and fast molecules leaving the focus. Several
    movies share one set of states.

    Parameters
    ----------
    tracks : DataFrame or path
        The columns frame, x, y, [z] and particle; and perhaps movie, x_error and y_error.
    count : int, optional
        The number of states. By default it is learned.
    exposure : float, optional
        The share of a frame for which the shutter is open, from 0 to 1. By default it is learned.
    pixel_size : float or sequence of float, optional
        In micrometres, one number or one for each axis. Lengths are then in micrometres.
    fps : float, optional
        Frames a second. Times are then in seconds.

    Returns
    -------
    DataFrame
        The same rows with `state`, from 0 for the slowest, its `coefficient`, and its `probability`. They are
        empty in a row with no link. `pd.DataFrame(result.attrs["states"])` has each state's coefficient,
        share, residence time, loss and rates of switching, with their errors; `attrs["units"]` the units.

    Examples
    --------
    >>> from pathline.simulation.molecules import molecules
    >>> found = states(molecules(np.random.default_rng(0), [0.02, 2.0], count=300, rates=0.05))
    >>> found.attrs["states"]["state"]
    [0, 1]
    """
    if count is not None and count not in range(1, MOST_STATES + 1):
        raise PathlineError(f"count is {count}; give a number of states from 1 to {MOST_STATES}.")
    if exposure is not None and not 0 <= exposure <= 1:
        raise PathlineError(f"exposure is {exposure}; give the share of a frame, from 0 to 1.")
    table = read_movies(tracks)
    is_seen = is_measured(table)
    movies = [seen for rows in movies_of(table).values() if len(seen := rows[is_seen[rows]])]
    walks, step, at_end = _walks(table, movies, pixel_size, fps)
    axes = moving_axes(table)
    walks = walks._replace(moves=np.ascontiguousarray(walks.moves[:, np.isin(axes_of(table), axes)]))
    found = states_of(walks, stated_variances(table, axes), at_end, count and int(count), exposure)

    first, dimensions = table.iloc[movies[0]], _dimensions(found.figures)
    figures = in_units(first, pixel_size, fps, lambda units: _scaled(found.figures, units, step), dimensions)
    state, chance = np.full(len(table), np.nan), np.full(len(table), np.nan)
    state[found.rows], chance[found.rows] = found.chances.argmax(axis=1), found.chances.max(axis=1)
    shown = [name for name in figures if name.startswith("coefficient") and "_error" not in name]
    result = table.assign(
        state=pd.array(state, "Int64"), **{name: figures[name].reindex(state).to_numpy() for name in shown}
    ).assign(probability=chance)
    best = physical_units(first, pixel_size, fps)
    jumps = found.jumps | {
        "edges": np.multiply(found.jumps["edges"], best.scale[0]).tolist(),
        "unit": best.length,
    }
    result.attrs = table.attrs | {"states": figures.reset_index().to_dict("list"), "jumps": jumps}
    result.attrs["units"] = table.attrs.get("units", {}) | figures.attrs["units"]
    _announce(found, best, step)
    _warn(found, table, movies, count is None)
    return result


def _walks(
    table: pd.DataFrame, movies: list[np.ndarray], pixel_size: PixelSize, fps: float | None
) -> tuple[Walks, float, np.ndarray]:
    """Join the movies' links, in pixels along x; also give the `frame_step`, and the rows of last frames."""
    parts, scales, at_end = [], [], np.zeros(len(table), bool)
    for rows in movies:
        movie = table.iloc[rows]
        units, step = physical_units(movie, pixel_size, fps), frame_step(movie)
        walks = walks_of(movie, units.scale / units.scale[0], step)
        at_end[rows] = movie["frame"] == movie["frame"].max()
        if len(walks.rows):
            parts.append(selected(walks._replace(rows=rows[walks.rows]), walks.duration < LONGEST_GAP + 1))
            scales.append([step, units.fps, *units.scale])
    links = sum(int(np.sum(continues(part) & part.moves.any(axis=1))) for part in parts)
    if links < LEAST_LINKS:
        raise PathlineError(
            f"The tracks have {counted(links, 'step')} after their first; states need {LEAST_LINKS} or more. "
            "Give more tracks, or longer ones."
        )
    if not np.allclose(scales, scales[0], rtol=SAME_SCALE):
        raise PathlineError(
            "The movies differ in pixel size or frame rate; find the states of each kind apart."
        )
    return Walks(*map(np.concatenate, zip(*parts, strict=True))), scales[0][0], at_end


def _dimensions(figures: pd.DataFrame) -> dict[str, tuple[int, int]]:
    kinds = {"coefficient": (2, -1), "residence": (0, 1), "loss": (0, -1), "rate": (0, -1)}
    return {name: kinds[kind] for name in figures if (kind := name.split("_")[0]) in kinds}


def _scaled(figures: pd.DataFrame, units: Units, step: float) -> pd.DataFrame:
    factors = {
        name: units.scale[0] ** length * (step / units.fps) ** time
        for name, (length, time) in _dimensions(figures).items()
    }
    return figures * [factors.get(name, 1.0) for name in figures]


def _announce(found: States, units: Units, step: float) -> None:
    figures = _scaled(found.figures, units, step)
    time = "frames" if units.time == "frame" else units.time
    log.info(f"{counted(len(figures), 'state')} of diffusion.")
    for state, row in figures.iterrows():
        line = f"  {state}: D = {row.coefficient:.3g} ± {row.coefficient_error:.2g} {units.of(2, -1)}"
        if len(figures) > 1:
            line += f"; {100 * row.share:.1f} ± {100 * row.share_error:.1f} % of the molecules; "
            stays = f"left after {row.residence:.3g} ± {row.residence_error:.2g} {time}"
            line += "left too seldom to time" if np.isnan(row.residence) else stays
        log.info(line + ".")
    if len(figures) > 1:  # in one state, noise and blur cannot be told apart
        log.info(
            f"Positions are good to {found.noise * units.scale[0]:.2g} {units.length}, and "
            f"{found.wrong:.1%} of the links look wrong."
        )


def _warn(found: States, table: pd.DataFrame, movies: list[np.ndarray], learned: bool) -> None:
    loss, error = found.figures["loss"], found.figures["loss_error"]
    if found.shortest > MOST_CONDITIONED and np.ptp(loss) > 3 * error.max():
        log.warning(
            f"Tracks of under {found.shortest} points were left out, and with them the states that are lost "
            "soonest. The shares are those of the rest; give all the tracks."
        )
    largest = table.iloc[max(movies, key=len)]
    fit = fit_diffusion(largest, None, units_of(largest, None, None))
    if fit.line.bends or fit.line.first_lag > 1:
        log.warning(
            "Steps remember the ones before them, as under drift, confinement or video compression. The "
            "coefficients hold for one frame only; `pathline.diffusion` says more."
        )
    counts, expected = np.array(found.jumps["counts"]), np.sum(found.jumps["expected"], axis=0)
    if (np.abs(counts - expected).sum() - np.sqrt(expected).sum()) / 2 > MISFIT * counts.sum():
        cure = "the coefficients may be spread widely" if learned else "leave out the count of states"
        log.warning(f"These states fit the lengths of the jumps poorly; {cure}. Look at their plot.")
