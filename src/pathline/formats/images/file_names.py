"""Finds the files that a folder or a pattern stands for, and their order in time by their names."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.images.timeline import Timeline, from_counters, from_stamps

# Numbers that fill this share of an even grid are a count of frames; two cameras' numbers leave a gulf.
WELL_FILLED = 0.75
NANOSECONDS = 10**9  # decimals and clock readings are kept as whole numbers of these
HOUR = 3600
_CLOCK = r"([01]\d|2[0-3])[-_:.h]?([0-5]\d)(?:[-_:.m]?([0-5]\d)(?:[-_.,s]?(\d{1,9}))?)?"
_DATE = r"((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?(0[1-9]|[12]\d|3[01])"
# A file with one of these names that FFmpeg cannot open is a damaged video, not something else.
VIDEO_SUFFIXES = {
    f".{suffix}"
    for suffix in "3gp avi cine flv h264 m2ts m4v mkv mov mp4 mpeg mpg mts ogv ts webm wmv y4m".split()  # noqa: SIM905
}


class Numbering(NamedTuple):
    """Files in the order of time, with the number in each name that says so."""

    files: list[Path]
    values: list[int]
    counted: bool = False  # the values are whole numbers as they stand in the names
    dated: bool = False  # they are dates and times

    @property
    def filled(self) -> float:
        """Return the share of the even grid from the first value to the last that has a file."""
        step = median_low(later - earlier for earlier, later in pairwise(self.values))
        share = (len(self.values) - 1) * step / (self.values[-1] - self.values[0])
        return min(share, 1 / share)

    @property
    def steps_by_one(self) -> bool:
        return any(later == earlier + 1 for earlier, later in pairwise(self.values))

    def timeline(self) -> Timeline:
        if not self.dated:
            return from_counters(self.values)
        return from_stamps(len(self.files), [(v - self.values[0]) / NANOSECONDS for v in self.values], None)


def matching(pattern: Path) -> list[Path]:
    """Find what a pattern matches.

    Brackets are plain letters in folders that exist, or if nothing matches.
    """
    base = next((parent for parent in pattern.parents if os.path.isdir(parent)), Path())  # noqa: PTH112
    rest = str(pattern.relative_to(base))
    found = glob.glob(rest, root_dir=base) or glob.glob(rest.replace("[", "[[]"), root_dir=base)  # noqa: PTH207
    return [base / name for name in found]


def natural_key(path: Path) -> tuple[list[int | str], str]:
    """Return a sort key under which frame2 comes before frame10."""
    parts = re.split(r"(\d+)", str(path).lower())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], str(path)


def in_order(source: Path, files: list[Path], is_folder: bool) -> Numbering:
    """Order the files of a folder or a pattern. There are no values if the names do not count frames.

    Several cameras or channels are refused, as their frames would be strung together.
    """
    files = sorted(files, key=natural_key)
    if len(files) < 2:
        return Numbering(files, [])
    if found := numbering(files):
        return found
    forms = [re.sub(r"\d+", "*", file.name) for file in files]
    usual, kinds = Counter(sorted(forms)).most_common(1)[0][0], len(set(forms))
    if 1 < kinds < len(files) / 2 and (is_folder or sum(a != b for a, b in pairwise(forms)) > kinds):
        other = next(file for file, form in zip(files, forms, strict=True) if form != usual)
        raise PathlineError(
            f"{source} mixes {usual} with other pictures, such as {other.name}; "
            f"choose the frames with a quoted pattern, such as '{files[forms.index(usual)].parent / usual}'."
        )
    if kinds == 1 and (is_folder or not _follow_each_other(files)):
        raise PathlineError(
            f"{source} holds several sequences, or names with no clear order, from {files[0].name} to "
            f"{files[-1].name}; choose one with a quoted pattern, in which * stands for the frame number."
        )
    log.warning(f"{source}: the names share no count of frames; the files are taken in alphabetical order.")
    return Numbering(files, [])


def numbering(files: list[Path]) -> Numbering | None:
    """Read the names' digits as counts, decimals or clock times, whichever gives one even sequence."""
    start = len(os.path.commonpath([folder.absolute() for folder in {file.parent for file in files}]))
    names = [str(file.absolute())[start:] for file in files]
    counted = _read(files, names, r"\d+", _count)
    if counted and counted.steps_by_one and counted.filled == 1:
        return counted
    dated = _read(files, names, rf"{_DATE}[-_T ]?{_CLOCK}", _moment)
    if dated and (dated.counted or _tells_time(dated, counted)):
        return dated
    others = [_read(files, names, r"\d+(?:[.,]\d+)?", _decimal), _read(files, names, _CLOCK, _clock)]
    readings = [reading for reading in (counted, *others) if reading]
    best = max(readings, key=lambda reading: round(reading.filled, 2), default=None)
    if best is None or best.filled >= WELL_FILLED:
        return best
    counts = [reading for reading in readings if reading.counted]
    return counts[0] if counts and all(other.files == counts[0].files for other in readings) else None


def _tells_time(dated: Numbering, counted: Numbering | None) -> bool:
    """Tell a time of day after a date from a count, as in 20240501_0010 and ..._120000_0010."""
    first, last = (value // NANOSECONDS for value in (dated.values[0], dated.values[-1]))
    if first == last or (first // HOUR == last // HOUR and first // HOUR % 24 == 0):
        return False
    return not (counted and counted.steps_by_one and counted.filled >= dated.filled)


def _read(
    files: list[Path], names: list[str], number: str, value: Callable[[re.Match[str]], int]
) -> Numbering | None:
    """Order the files by a field that differs in them all, if no other field marks several sequences.

    The fields are what the pattern `number` matches, and the runs of digits that it leaves.
    """
    pattern = re.compile(rf"(?<!\d){number}(?!\d)")
    rests = [pattern.sub("#", name).lower() for name in names]
    if len({re.sub(r"\d+", "*", rest) for rest in rests}) > 1 or "#" not in rests[0]:
        return None
    try:
        matched = [*zip(*([value(found) for found in pattern.finditer(name)] for name in names), strict=True)]
    except ValueError:  # a date that does not exist
        return None
    fields = [*matched, *zip(*(map(int, re.findall(r"\d+", rest)) for rest in rests), strict=True)]
    options = []
    for place, key in enumerate(fields):
        order = sorted(range(len(files)), key=key.__getitem__)
        if len(set(key)) == len(files) and not any(_recurs([field[k] for k in order]) for field in fields):
            kind = value if place < len(matched) else _count
            ordered = [files[k] for k in order], [key[k] for k in order]
            options.append(Numbering(*ordered, counted=kind is _count, dated=kind is _moment))
    # The first field orders the files. A later one that agrees with it may count them more exactly.
    agreeing = [option for option in options if option.files == options[0].files]
    return max(agreeing, key=lambda option: option.filled, default=None)


def _recurs(values: list[int]) -> bool:
    """Tell whether a field keeps coming back to a few values, as a channel's or a camera's number does."""
    return len(set(values)) <= (len(values) + 1) / 2 and values != sorted(values)


def _follow_each_other(files: list[Path]) -> bool:
    """Tell runs of frames, like part1_007, from channels, like t007_c1, in names with several counts."""
    fields = zip(*(re.findall(r"\d+", str(file)) for file in files), strict=False)
    counts = [count for field in fields if (count := len(set(field))) > 1]
    decimals = all(re.search(r"\d[.,]\d", file.stem) for file in files)
    return not decimals and not (counts and counts[-1] < max(counts) and 2 * counts[-1] <= len(files) + 1)


def _count(found: re.Match[str]) -> int:
    return int(found[0])


def _decimal(found: re.Match[str]) -> int:
    whole, _, fraction = found[0].replace(",", ".").partition(".")
    return int(whole) * NANOSECONDS + int(fraction[:9].ljust(9, "0"))


def _time_of_day(hour: str, minute: str, second: str | None, fraction: str | None) -> int:
    whole = (int(hour) * 60 + int(minute)) * 60 + int(second or 0)
    return whole * NANOSECONDS + int((fraction or "").ljust(9, "0"))


def _clock(found: re.Match[str]) -> int:
    return _time_of_day(*found.groups())


def _moment(found: re.Match[str]) -> int:
    year, month, day, *clock = found.groups()
    days = (datetime(int(year), int(month), int(day)) - datetime.min) // timedelta(seconds=1)
    return days * NANOSECONDS + _time_of_day(*clock)
