"""The report: one page that says what was found, and whether to trust it."""

import re
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from pathline.analysis.units import PixelSize, Units
from pathline.feedback import log
from pathline.formats.images import Movie, MovieSource, open_movie
from pathline.formats.pages import write_page
from pathline.formats.tables import TableSource
from pathline.pages import charts
from pathline.pages.annotation import picture_of
from pathline.pages.document import check_page_output, document, title_of
from pathline.pipeline.results.report import Findings, LinkFindings, findings
from pathline.pipeline.results.surveyed import MOST_COLUMNS, Surveyed

LONGEST_CELL = 80  # characters


def report(
    tracks: TableSource,
    output: str | Path,
    *,
    pixel_size: PixelSize = None,
    fps: float | None = None,
    title: str | None = None,
    movie: MovieSource | None = None,
    channel: int | None = None,
) -> None:
    """Write one self-contained HTML page about the tracks, with warnings where something looks wrong.

    Parameters
    ----------
    tracks : DataFrame or path
        Tracks from pathline or from another program. Warnings in their ``attrs`` are shown too.
        A large CSV or Parquet file is not held in memory.
    output : path
        The page, ending in .html.
    pixel_size : float or one for each axis, optional
        Micrometres, in place of what the table's `x_um` says.
    fps : float, optional
        Frames a second, in place of what the table's `time_s` says.
    title : str, optional
        In place of the name of the tracks' file.
    movie : path, array, or sequence of frames, optional
        The page then opens with two of its frames, and the objects drawn on them.
    channel : int, optional
        The movie's channel, from 0, where there are several.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> tracks = pd.DataFrame({"frame": [0, 1, 2], "x": [0, 1, 2], "y": [5, 6, 5], "particle": 0})
    >>> with TemporaryDirectory() as folder:
    ...     report(tracks, f"{folder}/report.html")
    """
    opened = None if movie is None else open_movie(movie, channel=channel)
    check_page_output(output, [tracks, *(opened.files if opened else [])])
    write_report(Surveyed(tracks), output, title_of(tracks, title), opened, pixel_size, fps)


def write_report(
    table: Surveyed,
    output: str | Path,
    title: str,
    movie: Movie | None,
    pixel_size: PixelSize = None,
    fps: float | None = None,
) -> None:
    """`report`, once its arguments are opened and checked."""
    found = findings(table, pixel_size, fps)
    page = document(
        "report",
        title,
        headlines="".join(_headlines(found)),
        frames=_frames(movie, table) if movie else "",
        verdict=_verdict(found.recorded_warnings + found.warnings),
        charts="".join(_charts(found)),
        tables="".join(_tables(found)),
    )
    write_page(page, output)
    for warning in found.warnings:
        log.warning(warning)
    log.info(f"Wrote the report to {output}.")


def _shown(value: Any) -> str:
    """Any value as escaped text."""
    if isinstance(value, Mapping):
        return ", ".join(f"{escape(str(name))} {_shown(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_shown, value)) or "none"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        value = float(value)
        return "\u2013" if np.isnan(value) else f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
    return "none" if value is None else escape(str(value)[:LONGEST_CELL])


def _headlines(found: Findings) -> Iterator[str]:
    lengths, links = found.lengths.drop(1, errors="ignore"), found.links
    figures: dict[str, Any] = {
        "tracks": int(lengths.sum()),
        "spots": len(found.table),
        "frames": len(found.table.spots_per_frame),
    }
    if links:
        middle = np.searchsorted(lengths.cumsum(), [(lengths.sum() - 1) // 2, lengths.sum() // 2], "right")
        figures["median length"] = np.mean(lengths.index[middle])
        figures[f"median {charts.speed_unit(found.units)}"] = links.median_speed
    if (
        links
        and links.confidence
        and (rated := links.confidence.counts.sum())
        and not found.recorded_warnings
    ):
        figures["links expected right"] = f"{1 - links.wrong / rated:.1%}"
    for label, value in figures.items():
        yield f"<div><dd>{_shown(value)}</dd><dt>{escape(label)}</dt></div>"


def _verdict(warnings: list[str]) -> str:
    if not warnings:
        return '<p class="fine">Nothing looks wrong in lengths, gaps, confidence, positions or drift.</p>'
    return "".join(f'<p class="warning">{re.sub("`(.*?)`", _as_code, escape(text))}</p>' for text in warnings)


def _as_code(match: re.Match[str]) -> str:
    return f"<code>{match[1]}</code>"


def _figure(heading: str, address: str, caption: str, kind: str = "") -> str:
    picture = f'<img src="{address}" alt="{heading}">' if address else ""
    return _card(heading, picture, caption, kind)


def _card(heading: str, body: str, caption: str, kind: str) -> str:
    below = f"<figcaption>{escape(caption)}</figcaption>"
    return f'<figure class="{kind}"><h2>{heading}</h2>{body}{below}</figure>'


def _frames(movie: Movie, table: Surveyed) -> str:
    """A quarter and three quarters of the way through the frames that have objects."""
    numbers = table.spots_per_frame.index if len(table) else movie.frame_numbers[[movie.first_sound]]
    frames = {int(n): picture_of(movie, n) for n in numbers[np.array([1, 3]) * len(numbers) // 4]}
    tracks = table.in_frames(frames)
    caption = "Each thing that you want should have one ring. If not, pathline preview shows other readings."
    caption += " Blue ones never move." * bool("still" in tracks and tracks["still"].any())
    return _figure("What was found", charts.frames_chart(frames, tracks), caption, "wide")


def _charts(found: Findings) -> Iterator[str]:
    if (links := found.links) is None:
        return
    units, lengths = found.units, found.lengths
    drawn = f"{len(links.drawn):,} of {links.number:,} links are drawn: tracks chosen at random."
    yield _figure(
        "Tracks", charts.tracks_chart(links, units), drawn * (len(links.drawn) < links.number), "wide"
    )
    lone = f"Lone spots: {lengths.get(1, 0):,}. Longest track: {lengths.index.max():,}."
    yield _figure("Track lengths", charts.lengths_chart(lengths), lone)
    yield _figure(
        "Speeds",
        charts.speeds_chart(links, units),
        f"Of single links. The fastest is {_shown(links.fastest)}.",
    )
    if links.confidence is None:
        yield _figure("Confidence", "", "The table has none. pathline link gives each link its probability.")
    else:
        wrong = f"About {links.wrong:,.0f} of {links.number:,} are likely wrong."
        wrong += " That is if the objects and the motion are right; see the warnings." * bool(
            found.recorded_warnings
        )
        yield _figure("Confidence", charts.confidence_chart(links.confidence), wrong)
    if links.subpixel is None:
        yield _figure("Sub-pixel positions", "", "The positions do not seem to be in pixels.")
    else:
        yield _figure(
            "Sub-pixel positions", charts.subpixel_chart(links.subpixel), "Flat, if positions are unbiased."
        )
    yield _figure("Mean squared displacement", charts.msd_chart(links, units), _about_diffusion(links, units))
    counts = charts.counts_chart(found.table.spots_per_frame)
    yield _figure("Spots in each frame", counts, "Steady, unless particles fade or leave.")
    yield _figure("Mean velocity", charts.field_chart(links, units), "Over all frames, and all depths.")


def _about_diffusion(links: LinkFindings, units: Units) -> str:
    fit = links.diffusion
    if np.isnan(fit["coefficient"]):
        return "The tracks are too short to fit."
    error = "" if np.isnan(fit["error"]) else f" ± {fit['error']:.2g}"
    exponent = (
        ""
        if np.isnan(fit["exponent"])
        else (
            f"The exponent is {fit['exponent']:.2f} ± {fit['exponent_error']:.2f}; "
            "D has meaning near 1, and 2 is steady motion."
        )
    )
    return (
        f"{list(links.msd)[-1].capitalize()}: D = {fit['coefficient']:.4g}{error} "
        f"{units.length}²/{units.time}. {exponent}"
    )


def _table(
    heading: str, header: Iterable[str], rows: Iterable[Iterable[Any]], caption: str, kind: str = ""
) -> str:
    head = "".join(f"<th>{name}</th>" for name in header)
    body = "".join(f"<tr>{''.join(f'<td>{_shown(cell)}</td>' for cell in row)}</tr>" for row in rows)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return _card(heading, table, caption, kind)


def _settings(settings: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if isinstance(value, Mapping) and not set(value) <= set("xyz"):
            yield from ((f"{name}: {inner}", item) for inner, item in _settings(value))
        elif name != "warnings":
            yield str(name).replace("_", " "), value


def _tables(found: Findings) -> Iterator[str]:
    if found.links:
        unit = charts.speed_unit(found.units)
        rows = found.links.statistics.drop(columns="count")
        caption = f"Velocities in {unit}, accelerations in {unit}². A Gaussian's flatness is 3."
        yield _table("Velocity and acceleration", ["", *rows], rows.itertuples(), caption, "double numbers")
    if found.settings:
        origin = (
            "As learned while tracking."
            if found.settings_are_recorded
            else "Learned afresh from these tracks."
        )
        caption = f"{origin} In the table's own units, per frame."
        yield _table("Learned settings", [], _settings(found.settings), caption)
    columns = [(name, *values) for name, values in found.table.ranges.items()][:MOST_COLUMNS]
    more = f"The first {MOST_COLUMNS} columns." * (found.table.column_count > MOST_COLUMNS)
    yield _table(
        "Columns", ["", "values", "from", "to"], columns, more, "double" if found.settings else "wide"
    )
