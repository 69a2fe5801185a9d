"""Brings any table to the standard names, types and units, and checks every needed cell."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from pathline.feedback import log
from pathline.formats.tables.columns import names, programs
from pathline.formats.tables.columns.branches import split_branches
from pathline.formats.tables.columns.cells import as_numbers, is_number
from pathline.formats.tables.columns.record import without_record_columns
from pathline.formats.tables.columns.times import frames_from, seconds_from_clock
from pathline.formats.tables.request import Request, quoted
from pathline.formats.units import MICROMETRES, SECONDS, unit_of

LARGEST_FRAME = 2**53 - 1  # beyond it, floats skip whole numbers
LARGEST_COORDINATE = 1e100  # squares and their sums must stay finite
SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
UNIT_COLUMN = "length_unit"  # holds the unit of x, y and z in formats that have no other place for it
ALWAYS_WRITE_Z = {"POSITION_Z", "NPscore"}  # columns that betray TrackMate and Mosaic


class Origin(NamedTuple):
    """The facts that a file gave besides its cells, which are needed to convert them and to word errors."""

    names: Sequence[str]
    units: Mapping[str, str] = {}
    decimal: str = "."
    lines: np.ndarray | None = None
    rows: np.ndarray | None = None  # for each row, the one that it came from


def standardise(table: pd.DataFrame, request: Request, origin: Origin | None = None) -> pd.DataFrame:
    """Return a new table with int64 frames and float64 coordinates under the standard names."""
    origin = origin or Origin(list(table.columns))
    if request.is_file and request.need != () and _ends_in_summary(table):
        table = _without_summary(table, request, origin)
    if program := programs.recognise(table.columns, request):
        log.info(f"{request.name}: read as {program.name}.")
        table, origin = _rewritten(table, program, request, origin)
    table = without_record_columns(table)
    chosen, need = names.choose_columns(origin.names, request), names.needed(origin.names, request)
    units = {role: names.heading(name).unit or origin.units.get(name) for role, name in chosen.items()}
    if "x" in chosen and not units["x"]:
        units["x"] = _stated_unit(table, request)
    if UNIT_COLUMN in table and "x" in chosen and (units["x"] or not len(table)):
        table = table.drop(columns=UNIT_COLUMN)
    in_seconds = "time" in need or bool(request.fps)
    numbers = {
        role: _numbers(table[name], role, origin.decimal, in_seconds)
        for role, name in chosen.items()
        if role in names.NUMERIC_ROLES
    }
    if "z" in numbers and "z" not in need and _is_unused(table[chosen["z"]], numbers["z"], origin, request):
        table = table.drop(columns=chosen.pop("z"))
        del numbers["z"]
    good = _good_rows(table, numbers, chosen, need, request, origin)
    if not good.all():
        table, numbers = table[good], {role: values[good] for role, values in numbers.items()}
        table = table.reset_index(drop=True) if request.is_file else table
    result = _renamed(table, chosen, need)
    for role, values in _in_common_units(numbers, units, need, request).items():
        result[role if role in result else chosen[role]] = values
    if "frame" in need and "frame" not in chosen:
        result.insert(0, "frame", _made_frames(numbers.get("time"), units.get("time"), request))
    if units.get("x"):
        result.attrs["length_unit"] = units["x"]
    if request.is_file and "particle" in chosen:
        result["particle"] = _complete_ids(result["particle"])
        branching = chosen["particle"] == "TRACK_ID" or (program and program.has_branches)
        if branching and {"frame", "x", "y"} <= set(need):
            result["particle"] = split_branches(result, request.name)
    return result


def needs_all_rows(columns: Sequence[str], request: Request) -> bool:
    """Tell whether some column can be made only from the whole table."""
    if programs.recognise(columns, request):
        return True
    timed = "frame" in names.needed(columns, request) and "frame" not in names.choose_columns(
        columns, request
    )
    return timed or bool({"TRACK_ID", *ALWAYS_WRITE_Z} & set(columns))


def with_unit_column(table: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    """Add a column that states the unit of the positions, unless they are in pixels."""
    return table.assign(**{UNIT_COLUMN: unit}) if unit in MICROMETRES and "x" in table else table


def without_flat_z(table: pd.DataFrame) -> pd.DataFrame:
    """Drop z if it is 0 throughout, for the formats that always have one."""
    return table.drop(columns="z") if "z" in table and not table["z"].any() else table


def _ends_in_summary(table: pd.DataFrame) -> bool:
    """Tell whether the last row holds totals, which would pass for a spot far from the others."""
    if len(table) < 3 or not isinstance(label := table.iloc[-1, 0], str):
        return False
    return label.strip(" :").lower() in SUMMARIES and table.iloc[:, 0].isin([label]).sum() == 1


def _without_summary(table: pd.DataFrame, request: Request, origin: Origin) -> pd.DataFrame:
    cause = f"{_place(len(table) - 1, origin)} is a summary, {quoted(table.iloc[-1, 0])}"
    if not request.skip_bad_rows:
        raise request.doubt(cause, "delete it, or drop such rows", "--skip-bad-rows", "skip_bad_rows=True")
    log.warning(f"{request.name}: dropped 1 row; {cause}.")
    return table.iloc[:-1]


def _rewritten(
    table: pd.DataFrame, program: programs.Program, request: Request, origin: Origin
) -> tuple[pd.DataFrame, Origin]:
    """Give another program's table a row for each point. Messages still count the rows as they were given."""
    plain = table.reset_index(drop=True)
    for name in program.numeric:
        values = _numbers(plain[name], name, origin.decimal, False)
        if not pd.api.types.is_numeric_dtype(plain[name]) and _is_empty(plain[name][np.isnan(values)]).all():
            plain[name] = values
    long = program.rewrite(plain, request)
    rows = long.index.to_numpy()
    lines = None if origin.lines is None else origin.lines[rows]
    long.index = table.index if np.array_equal(rows, np.arange(len(table))) else pd.RangeIndex(len(long))
    return long, origin._replace(names=list(long.columns), lines=lines, rows=rows)


def _stated_unit(table: pd.DataFrame, request: Request) -> str | None:
    """Read the unit of the positions from a column that repeats it, as ours and Imaris's do."""
    columns = [name for name in table if str(name).lower() in (UNIT_COLUMN, "unit")]
    columns = [UNIT_COLUMN] if UNIT_COLUMN in columns else columns
    stated = {unit_of(str(cell).rstrip(". ")) for name in columns for cell in table[name].dropna().unique()}
    if not stated or not stated <= MICROMETRES.keys():
        return None
    if len(stated) > 1:
        units = " and ".join(sorted(map(str, stated)))
        raise request.refusal(f"its column {columns[0]} has both {units}; give all positions in one unit")
    return stated.pop()


def _numbers(column: pd.Series, role: str, decimal: str, in_seconds: bool) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    cells = pa.array(column if isinstance(column.dtype, pd.ArrowDtype) else column.astype("string"))
    numbers = as_numbers(cells.cast(pa.string()), decimal)
    return seconds_from_clock(column, in_seconds) if role == "time" and np.isnan(numbers).all() else numbers


def _is_empty(column: pd.Series) -> np.ndarray:
    words = column.astype("string").fillna("").str.strip().str.lower()
    return words.isin(["", "nan", "na", "n/a"]).to_numpy(bool)


def _is_unused(column: pd.Series, z: np.ndarray, origin: Origin, request: Request) -> bool:
    if not len(z):
        return False
    if np.isnan(z).all() and _is_empty(column).all():
        log.info(f"{request.name}: z is empty, so the table counts as flat.")
        return True
    return bool(ALWAYS_WRITE_Z & set(origin.names)) and request.is_file and not z.any()


def _good_rows(
    table: pd.DataFrame,
    numbers: dict[str, np.ndarray],
    chosen: dict[str, str],
    need: Sequence[str],
    request: Request,
    origin: Origin,
) -> np.ndarray:
    """Tell which rows are usable.

    A bad one is refused, or dropped with a warning if the user asked for that.
    """
    good = np.ones(len(table), bool)
    for role, values in numbers.items():
        column = table[chosen[role]]
        fine = np.abs(values) <= (LARGEST_FRAME if role == "frame" else LARGEST_COORDINATE)
        if role == "frame":
            fine &= values == np.rint(values)
        if not fine.all() and not (role in (*need, "time") or (role == "z" and "x" in need)):
            fine |= _is_empty(column)
        if not (fine.all() or request.skip_bad_rows):
            row = int(np.argmin(fine))
            raise _bad_cell(role, column, row, int((~fine).sum()), request, origin)
        good &= fine
    if not good.all():
        first = _place(int(np.argmin(good)), origin)
        log.warning(f"{request.name}: dropped {(~good).sum()} row(s) with bad numbers; the first is {first}.")
    return good


def _place(row: int, origin: Origin) -> str:
    if origin.lines is not None:
        return f"line {origin.lines[row]}"
    return f"row {(row if origin.rows is None else origin.rows[row]) + 1}"


def _bad_cell(
    role: str, column: pd.Series, row: int, count: int, request: Request, origin: Origin
) -> Exception:
    cell = column.iloc[row]
    what = "is empty" if pd.isna(cell) or cell == "" else f"is {quoted(cell)}"
    cause = f"{column.name} {what} in {_place(row, origin)}" + (f" ({count} such rows)" if count > 1 else "")
    if role == "frame":
        cause += ", not a whole number below 2^53"
        if is_number(str(cell)) and not str(cell).isdigit():
            option, keyword = f"--column time={column.name}", f"columns={{'time': '{column.name}'}}"
            return request.doubt(cause, "if it is a time, say so", option, keyword)
    else:
        cause += ", not a usable number"
    if role == "time" and re.fullmatch(r"\s*\d+:\d\d\s*", str(cell)):
        return request.refusal(
            f"{cause}: it may be hours and minutes, or minutes and seconds; write hh:mm:ss"
        )
    return request.doubt(cause, "mend it, or drop such rows", "--skip-bad-rows", "skip_bad_rows=True")


def _renamed(table: pd.DataFrame, chosen: dict[str, str], need: Sequence[str]) -> pd.DataFrame:
    """Give the chosen columns their standard names.

    Another tool's track ids also stay under their own, because linking replaces `particle`.
    """
    renames = {name: role for role, name in chosen.items() if name != role}
    if "time" in chosen and "time" not in need and chosen["time"] != "frame":
        renames.pop(chosen["time"], None)
    ids = chosen.get("particle", "particle")
    copied = "particle" not in need and names.heading(ids).key != "particle"
    displaced = {
        role: f"{role}_original" for role in renames.values() if role in table and role not in renames
    }
    if copied:
        del renames[ids]
    result = table.rename(columns=displaced | renames)
    return result.assign(particle=table[ids]) if copied else result


def _in_common_units(
    numbers: dict[str, np.ndarray], units: dict[str, str | None], need: Sequence[str], request: Request
) -> dict[str, np.ndarray]:
    """Make frames integers, angles degrees and needed times seconds, and give y and z the unit of x."""
    result = {}
    for role, values in numbers.items():
        unit, wanted = units[role], units.get("x")
        if role == "frame" and not np.isnan(values).any():
            values = values.astype(np.int64)
        elif role in ("azimuth", "elevation") and unit == "rad":
            values = np.degrees(values)
        elif role == "time" and role in need:
            values = values * SECONDS.get(unit or "s", 1.0)
        elif role in ("y", "z") and unit and wanted and unit != wanted:
            if not {unit, wanted} <= set(MICROMETRES):
                raise request.refusal(f"x is in {wanted} but {role} is in {unit}; give them in one unit")
            values = values * (MICROMETRES[unit] / MICROMETRES[wanted])
            log.info(f"{request.name}: converted {role} from {unit} to {wanted}.")
        result[role] = values
    return result


def _made_frames(times: np.ndarray | None, unit: str | None, request: Request) -> np.ndarray | int:
    if times is not None:
        return frames_from(times, unit, request)
    log.warning(
        f"{request.name} has no Slice or Frame column, so every row is in frame 0. "
        "If another column counts frames, name it with `pathline convert --column frame=NAME`."
    )
    return 0


def _complete_ids(ids: pd.Series) -> pd.Series:
    """Make the ids whole numbers where they allow it. A row with no id becomes a particle of its own."""
    lone = ids.isna() | ids.isin(["None"]) if not pd.api.types.is_numeric_dtype(ids) else ids.isna()
    if lone.all():
        return pd.Series(np.arange(len(ids)), ids.index)
    known = ids[~lone]
    if pd.api.types.is_float_dtype(ids):
        whole = (known == known.round()).all() and known.abs().max() <= LARGEST_FRAME
    else:
        whole = pd.api.types.is_integer_dtype(ids) and known.max() <= LARGEST_FRAME
    if not whole:
        fresh = [f"lone_{row}" for row in np.flatnonzero(lone)]
        return ids.astype(str).mask(lone, pd.Series(fresh, ids.index[lone])) if fresh else ids
    numbers = ids.fillna(0).to_numpy(np.int64, copy=True)
    numbers[lone.to_numpy()] = max(int(known.max()), -1) + 1 + np.arange(lone.sum())
    return pd.Series(numbers, ids.index)
