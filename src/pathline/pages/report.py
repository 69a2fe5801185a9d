"""The report is one page that says what was found, and whether to trust it."""

import re
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from pathline.analysis.units import PixelSize, Units
from pathline.execution.tracks.by_track import MOST_COLUMNS, GroupedTracks
from pathline.feedback import log
from pathline.formats.images import Movie, MovieSource, open_movie
from pathline.formats.pages import write_page
from pathline.formats.tables import TableSource
from pathline.pages import charts
from pathline.pages.document import check_page_output, document, title_of
from pathline.pages.slices import SMOOTH_EXPONENT, about_slices, slices_chart
from pathline.pipeline.flow.slices import slices_of
from pathline.pipeline.results.movie_fit import MovieFit, movie_fit
from pathline.pipeline.results.report import Findings, LinkFindings, findings
from pathline.tables import run_record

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
    axes: str | None = None,
    series: int | str | None = None,
) -> None:
    """Write one self-contained HTML page about the tracks, with warnings where something looks wrong.

    Parameters
    ----------
    tracks : DataFrame or path
        Tracks from pathline or from another program. The warnings of the run that made them are shown too.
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
        The page then opens with two of its frames, and the objects drawn on them. It warns if they do not
        fit.
    channel : int, optional
        The movie's channel, from 0, where there are several.
    axes : str, optional
        Such as "TZYX", in place of what the movie says of its own axes.
    series : int or str, optional
        The movie's position, series or scene, from 0 or by name.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> tracks = pd.DataFrame({"frame": [0, 1, 2], "x": [0, 1, 2], "y": [5, 6, 5], "particle": 0})
    >>> with TemporaryDirectory() as folder:
    ...     report(tracks, f"{folder}/report.html")
    """
    opened = (
        None if movie is None else open_movie(movie, channel=channel, axes=axes, series=series, in_time=True)
    )
    check_page_output(output, [tracks, *(opened.files if opened else [])])
    table = GroupedTracks(tracks)
    fit = (
        None if opened is None else movie_fit(opened, table.spots_per_frame.index.to_numpy(), table.in_frames)
    )
    for warning in [*run_record(table.digest).get("warnings", ()), *(fit.warnings if fit else ())]:
        log.warning(warning)
    write_report(table, output, title_of(tracks, title), opened, pixel_size, fps, fit)


def write_report(
    table: GroupedTracks,
    output: str | Path,
    title: str,
    movie: Movie | None,
    pixel_size: PixelSize = None,
    fps: float | None = None,
    fit: MovieFit | None = None,
) -> None:
    """Write the page. Without a `fit`, the movie is the one that has just been tracked."""
    found = findings(table, pixel_size, fps)
    fit = fit or MovieFit(np.asarray(movie.frame_numbers if movie else []), [], [])
    page = document(
        "report",
        title,
        headlines="".join(_headlines(found)),
        frames=_frames(movie, fit, table) if movie else "",
        verdict=_verdict(
            [*fit.warnings, *found.recorded_warnings, *found.warnings], found, movie is not None
        ),
        charts="".join(_charts(found)),
        tables="".join(_tables(found)),
    )
    write_page(page, output)
    for warning in found.warnings:
        log.warning(warning)
    log.info(f"Wrote the report to {output}.")


def _shown(value: Any) -> str:
    """Write any value as escaped text."""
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
        figures[f"median {found.units.of(1, -1)}"] = links.median_speed
    if (
        links
        and links.confidence
        and (rated := links.confidence.counts.sum())
        and not found.recorded_warnings
    ):
        figures["links expected right"] = f"{1 - links.wrong / rated:.1%}"
    for label, value in figures.items():
        yield f"<div><dd>{_shown(value)}</dd><dt>{escape(label)}</dt></div>"


def _verdict(warnings: list[str], found: Findings, has_movie: bool) -> str:
    """List the warnings; or else say what was checked, and what could not be."""
    if not warnings:
        checked = "The lengths, gaps, confidence, positions and drift of the tracks show no fault."
        where = "look at the frames above" if has_movie else "give <code>--movie</code> to see them"
        objects = f"That does not show that the right objects were found: {where}."
        if found.run_is_recorded:
            return f'<p class="fine">The run gave no warning. {checked} {objects}</p>'
        return (
            f'<p class="unsure">{checked} {objects} The table holds no warnings of the run that made it.</p>'
        )
    return "".join(f'<p class="warning">{re.sub("`(.*?)`", _as_code, escape(text))}</p>' for text in warnings)


def _as_code(match: re.Match[str]) -> str:
    return f"<code>{match[1]}</code>"


def _figure(heading: str, address: str, caption: str, kind: str = "") -> str:
    picture = f'<img src="{address}" alt="{heading}">' if address else ""
    return _card(heading, picture, caption, kind)


def _card(heading: str, body: str, caption: str, kind: str) -> str:
    below = f"<figcaption>{escape(caption)}</figcaption>"
    return f'<figure class="{kind}"><h2>{heading}</h2>{body}{below}</figure>'


def _frames(movie: Movie, fit: MovieFit, table: GroupedTracks) -> str:
    """Show the objects a quarter and three quarters of the way through the frames that have any."""
    places = np.flatnonzero(np.isin(fit.numbers, table.spots_per_frame.index) if len(table) else False)
    places = places[np.array([1, 3]) * len(places) // 4] if len(places) else np.array([movie.first_sound])
    frames = {int(fit.numbers[place]): movie[int(place)] for place in places}
    tracks = table.in_frames(frames)
    caption = "Each thing that you want should have one ring. If not, pathline preview shows other readings."
    if "still" in tracks and tracks["still"].eq(True).any():
        caption += " Blue ones never move."
    return _figure(
        "What was found", charts.frames_chart(frames, tracks), " ".join([caption, *fit.notes]), "wide"
    )


def _charts(found: Findings) -> Iterator[str]:
    if (links := found.links) is None:
        return
    units, lengths = found.units, found.lengths
    drawn = f"{len(links.drawn):,} of {links.number:,} links are drawn: tracks chosen at random."
    yield _figure(
        "Tracks", charts.tracks_chart(links, units), drawn if len(links.drawn) < links.number else "", "wide"
    )
    lone = f"Lone spots: {lengths.get(1, 0):,}. Longest track: {lengths.index.max():,}."
    yield _figure("Track lengths", charts.lengths_chart(lengths), lone)
    source = "as smoothed" if links.smoothed else "from its neighbours"
    yield _figure(
        "Speeds",
        charts.speeds_chart(links, units),
        f"At each spot, {source} on the track. The fastest link has {_shown(links.fastest)}.",
    )
    if links.confidence is None:
        yield _figure("Confidence", "", "The table has none. pathline link gives each link its probability.")
    else:
        wrong = f"About {links.wrong:,.0f} of {links.number:,} are likely wrong."
        if found.recorded_warnings:
            wrong += " That is if the objects and the motion are right; see the warnings."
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
    if links.diffusion["exponent"] > SMOOTH_EXPONENT and (slices := slices_of(found.table, units)):
        yield _figure("The flow", slices_chart(slices, units), about_slices(slices), "wide")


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
        f"{units.of(2, -1)}. {exponent}"
    )


def _about_differences(links: LinkFindings) -> str:
    """Say where the velocities come from, and whether they hold the noise of the positions."""
    if links.smoothed:
        return "These are the smoothed estimates, which allow for the noise of the positions."
    if links.noisy:
        return (
            "These are differences of positions, and the accelerations are mostly their noise, or a random "
            "walk. For smooth motion, track or link with --smooth."
        )
    return "These are differences of positions, so they include the noise; --smooth takes it out."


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
        else:
            yield str(name).replace("_", " "), value


def _tables(found: Findings) -> Iterator[str]:
    if found.links:
        unit = found.units.of(1, -1)
        rows = found.links.statistics.drop(columns="count")
        caption = f"Velocities in {unit}, accelerations in {unit}². A Gaussian's flatness is 3. "
        caption += _about_differences(found.links)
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
    more = f"The first {MOST_COLUMNS} columns." if found.table.column_count > MOST_COLUMNS else ""
    yield _table(
        "Columns", ["", "values", "from", "to"], columns, more, "double" if found.settings else "wide"
    )
