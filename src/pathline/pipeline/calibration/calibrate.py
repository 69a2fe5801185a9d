"""A rig from a calibration target."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pathline.calibration import (
    LENSES,
    Board,
    Bundle,
    UncalibratedCamera,
    board_bundle,
    in_step,
    known_bundle,
    observed,
    select,
    wand_bundle,
)
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.rigs.stored import checked_volume
from pathline.formats.rigs.targets import WORLD, read_known_marks, read_wand
from pathline.formats.tables import TableSource
from pathline.pipeline.calibration.pictures import board_corners, out_of_step, plate_marks
from pathline.pipeline.calibration.result import Calibration, calibration_of
from pathline.threads import single_threaded

Pair = str | tuple[int, int]
MARGIN = 0.01  # of the picture, by which a mark may lie outside it


def calibrate(
    source: Any,
    *,
    size: Pair | Sequence[Pair] | None = None,
    wand: float | None = None,
    marks: TableSource | np.ndarray | None = None,
    clicks: TableSource | None = None,
    planes: Sequence[float] | None = None,
    board: Pair | None = None,
    square: float | None = None,
    marker: float | None = None,
    lens: str = "auto",
    volume: Sequence[Sequence[float]] | str | None = None,
) -> Calibration:
    """Calibrate cameras from known marks, a waved wand, or pictures of a dot plate or a board.

    No first guess is needed. Distortion and flat windows are chosen by cross-validation, and marks that
    do not fit are left out. Lengths may be in any one unit, which becomes the rig's.

    Parameters
    ----------
    source : table, or list
        Known marks: a table of `sensor`, `x`, `y` (pixels) and `world_x`, `world_y`, `world_z`.
        With `wand`: DLTdv's xypts, or a table of `sensor`, `frame`, `tag`, `x`, `y` with a tag for each end;
        in a list, the further tables hold other points that several cameras saw.
        With `marks` or `board`: each camera's pictures, as a file, a folder, a pattern or an array. The
        cameras are named cam1, cam2 and so on.
    size : (int, int) or list of them, optional
        The pictures' width and height in pixels, for all cameras or for each. A wand needs it.
    wand : float, optional
        The wand's length.
    marks : table or array, optional
        The x, y and z of a dot plate's marks.
    clicks : table or path, optional
        A few of the plate's marks, laid out as known marks, where the plate's symmetry leaves a doubt; or
        OpenPTV's ``man_ori.dat``.
    planes : sequence of float, optional
        For a plate that was moved: what is added to the marks' z in each of a camera's pictures.
    board : (int, int), optional
        The squares of a chequerboard or ChArUco board, across and down. It needs the extra ``boards``.
    square, marker : float, optional
        The side of the board's squares and, for ChArUco, of its markers.
    lens : {"auto", "perspective", "fisheye", "telecentric"}
        The kind of lens.
    volume : three (from, to), optional
        Where the particles will be, for the rig.

    Returns
    -------
    Calibration
        A rig for `fuse` and `track`, with ``save(path)`` and ``plot(path)``. Its `marks` have a row for
        each sighting: the input's columns, `x_residual` and `y_residual` (measured less fitted, in pixels),
        `held_out_error` (pixels) and `left_out`. Its `summary` holds the printed figures and `warnings`.

    Examples
    --------
    >>> X, Y, Z = np.mgrid[-20:21:10, -20:21:10, -10:11:10].reshape(3, -1)
    >>> seen = pd.DataFrame({"x": 500 + 4000 * X / (Z + 300), "y": 500 + 4000 * Y / (Z + 300)})
    >>> rig = calibrate(seen.assign(sensor="left", world_x=X, world_y=Y, world_z=Z))
    >>> round(rig.summary["sensors"]["left"]["focal_length"])
    4000
    """
    options = {"size": size, "clicks": clicks, "planes": planes, "square": square, "marker": marker}
    _check_options({"wand": wand, "marks": marks, "board": board}, options, lens)
    sources, box = list(source) if isinstance(source, list | tuple) else [source], checked_volume(volume)
    if not sources:
        raise PathlineError("There is nothing to calibrate from; give a table, or each camera's pictures.")
    with single_threaded(), _degenerate_refused():
        if wand is not None:
            table = read_wand(sources[0], sources[1:])
            views = _views(table, size)
            table = _wand_in_step(table, views)
            bundle = _from_wand(table, views, _length(wand, "wand"), lens)
        elif board is not None:
            pattern = _board(board, square, marker)
            table, views = board_corners(sources, pattern)
            bundle = _from_board(table, views, pattern, lens)
        else:
            if marks is None:
                table = pd.concat(map(read_known_marks, sources), ignore_index=True)
                views = _views(table, size)
            else:
                table, views = plate_marks(sources, marks, clicks, planes)
            bundle = known_bundle(
                views, _numbers(table, views), table[WORLD].to_numpy(), _pixels(table), lens
            )
        return calibration_of(bundle, table, box, origin_on_board=board is not None)


@contextmanager
def _degenerate_refused() -> Iterator[None]:
    """Let trial cameras be absurd, since their residuals reject them, but refuse data that none fits."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise PathlineError(
            "No camera fits these marks; check that they are named alike in all cameras, and fill a volume."
        ) from error


def _check_options(targets: dict[str, Any], options: dict[str, Any], lens: str) -> None:
    if lens not in ("auto", *LENSES):
        raise PathlineError(f"There is no lens {lens!r}; choose from auto, {', '.join(LENSES)}.")
    given = [name for name, value in targets.items() if value is not None]
    if len(given) > 1:
        raise PathlineError(f"--{given[0]} and --{given[1]} are different targets; give one.")
    owners = {"clicks": "marks", "planes": "marks", "square": "board", "marker": "board"}
    for name, owner in owners.items():
        if options[name] is not None and owner not in given:
            raise PathlineError(f"--{name} goes with --{owner}; add that, or leave it out.")
    if given == ["wand"] and options["size"] is None:
        raise PathlineError("A wand needs the pictures' size; give it like --size 2560x1600.")
    if given in (["marks"], ["board"]) and options["size"] is not None:
        raise PathlineError("The size is taken from the pictures; leave out --size.")


def _length(value: float | None, name: str) -> float:
    if value is None or not 0 < value < np.inf:
        raise PathlineError(f"--{name} must be a length above 0, in the unit that you want results in.")
    return float(value)


def _pairs(given: Any, name: str, example: str) -> list[tuple[int, int]]:
    """Parse "8x11", (8, 11), or several of those."""
    words = re.split(
        r"\s*[x,]\s*", (given if isinstance(given, str) else ",".join(map(str, np.ravel(given)))).lower()
    )
    if len(words) % 2 or not all(re.fullmatch("[1-9][0-9]{0,5}", word) for word in words):
        raise PathlineError(f"--{name} {given} is not two whole numbers; write it like --{name} {example}.")
    return [(int(across), int(down)) for across, down in zip(words[::2], words[1::2], strict=True)]


def _board(squares: Pair, square: float | None, marker: float | None) -> Board:
    board = Board(_pairs(squares, "board", "8x11")[0], _length(square, "square"), marker)
    if not 4 <= min(board.squares) <= max(board.squares) <= 200:
        raise PathlineError(
            "A board must have 4 to 200 squares each way; count the squares, not the corners."
        )
    if marker is not None and _length(marker, "marker") >= board.square:
        raise PathlineError("A marker must be smaller than its square; give both sides in one unit.")
    return board


def _views(table: pd.DataFrame, size: Any) -> list[UncalibratedCamera]:
    """Return the table's cameras, in the order of their names, with numbers in them counted as numbers."""
    names = sorted(set(table["sensor"]), key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))
    if size is None:
        return [UncalibratedCamera(name, None) for name in names]
    sizes = _pairs(size, "size", "2560x1600")
    if len(sizes) not in (1, len(names)):
        raise PathlineError(f"There are {len(sizes)} sizes; give one, or one for each of {', '.join(names)}.")
    views = [UncalibratedCamera(name, sizes[number % len(sizes)]) for number, name in enumerate(names)]
    for name, sides in views:
        shares = _pixels(table[table["sensor"] == name]) / sides
        if (np.abs(shares - 0.5) > 0.5 + MARGIN).any(axis=1).mean() > MARGIN:
            raise PathlineError(
                f"Points of {name} lie outside a picture of {sides}; give --size as WIDTHxHEIGHT."
            )
    return views


def _numbers(table: pd.DataFrame, views: list[UncalibratedCamera]) -> np.ndarray:
    return pd.Index([view.name for view in views]).get_indexer(table["sensor"])


def _pixels(table: pd.DataFrame) -> np.ndarray:
    return table[["x", "y"]].to_numpy(float)


def _wand_in_step(table: pd.DataFrame, views: list[UncalibratedCamera]) -> pd.DataFrame:
    """Move the wand's sightings to the first camera's instants, and leave out those that cannot be."""
    wand = table[table["side"] != 0]
    frames, ends = (wand[name].to_numpy(np.int64) for name in ("frame", "side"))
    pixels, offsets = in_step(_numbers(wand, views), frames, ends, _pixels(wand))
    for view, offset in zip(views, offsets, strict=False):
        if offset:
            log.warning(out_of_step(view.name, views[0].name, [(None, offset)]))
    table.loc[wand.index, ["x", "y"]] = pixels
    return table.dropna(subset="x").reset_index(drop=True)


def _from_wand(table: pd.DataFrame, views: list[UncalibratedCamera], length: float, lens: str) -> Bundle:
    body, side = (table.pop(name).to_numpy() for name in ("body", "side"))
    bundle = wand_bundle(
        views, observed(_numbers(table, views), body, np.outer(side, [length / 2, 0, 0]), _pixels(table))
    )
    if unused := len(table) - len(bundle.seen.row):
        log.info(f"{unused:,} of {len(table):,} sightings are unused: no second camera saw their points.")
    return select(bundle, lens)


def _from_board(table: pd.DataFrame, views: list[UncalibratedCamera], board: Board, lens: str) -> Bundle:
    local = table[["board_x", "board_y"]].assign(z=0.0).to_numpy()
    seen = observed(
        _numbers(table, views), np.unique(table["frame"], return_inverse=True)[1], local, _pixels(table)
    )
    bundle = board_bundle(views, seen, board.turns())
    table[["board_x", "board_y"]] = bundle.seen.local[:, :2]
    return select(bundle, lens)
