"""Tracks a whole experiment, and sets its movies side by side on one page."""

from collections.abc import Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.analysis.comparison import departures
from pathline.feedback import counted, log, overheard
from pathline.formats.pages import write_page
from pathline.options import gathered, keywords_of
from pathline.pages.document import check_page_output, document
from pathline.pipeline.batch.sources import Movies, files_of, named_movies
from pathline.pipeline.batch.tracking import Experiment
from pathline.pipeline.tracking.options import TrackOptions
from pathline.tables import concatenated

FOR_ONE_MOVIE = ("rig", "refine_rig", "dense", "corrections", "raw", "masks", "denoise")
MOST_PICTURED = 48  # movies; the odd ones are among them


@keywords_of(TrackOptions, without=FOR_ONE_MOVIE)
def batch(movies: Movies, *, report: str | Path | None = None, **options: Any) -> pd.DataFrame:
    """Track all the movies of an experiment with one detector and one model of motion.

    Learning for each movie by itself would invent differences between them. A movie that cannot be tracked is
    warned of and left out.

    Parameters
    ----------
    movies : pattern, folder, list, or dict
        Such as "well*.tif". A list may hold anything that `track` reads, and a dict names each movie. Any
        points that are given as examples lie in the first.
    report : path, optional
        Write a page that sets the movies side by side, and points out the odd ones.
    **options

    Returns
    -------
    pandas.DataFrame
        `movie`, and the columns of `track`. No two movies share a `particle`. ``attrs["pathline"]`` holds
        figures for each of the "movies", the "odd" ones, those that "failed", and the "warnings".

    Examples
    --------
    >>> y, x = np.mgrid[:32, :48]
    >>> wells = {
    ...     name: [100 * np.exp(-((x - 10 - 3 * t) ** 2 + (y - row) ** 2) / 4) for t in range(8)]
    ...     for name, row in {"A1": 10, "A2": 20}.items()
    ... }
    >>> batch(wells).groupby("movie").particle.first().to_dict()
    {'A1': 0, 'A2': 1}
    """
    named, job = named_movies(movies), gathered(TrackOptions, options)
    inputs = [*files_of(named), *job.inputs([])]
    job.check_outputs(inputs)
    if report is not None:
        check_page_output(report, inputs)
    experiment = Experiment(named, job)
    if report is not None:
        write_comparison(experiment, named, job, report)
    return concatenated(experiment.chunks())


def write_comparison(
    experiment: Experiment, movies: Mapping[str, Any], job: TrackOptions, output: str | Path
) -> None:
    """Write the page of an experiment that has been tracked."""
    from pathline.pages import batch_charts  # Matplotlib is slow to load

    figures, odd = experiment.figures, departures(experiment.figures).notna()
    pictured = set([*experiment.odd, *figures.index.difference(experiment.odd, sort=False)][:MOST_PICTURED])
    usual_step = max(figures["step"].fillna(0).median(), np.finfo(float).tiny)

    def card(name: str) -> str:
        picture = batch_charts.movie_chart(job.opened([movies[name]])[0], experiment.table(name), usual_step)
        how = experiment.odd.get(name, "")
        inside = f'<img src="{picture}" alt="Tracks"><figcaption>{escape(how)}</figcaption>'
        return f'<figure class="{"odd" if how else ""}"><h2>{escape(name)}</h2>{inside}</figure>'

    with overheard():  # what opening a movie warns of has been said
        cards = [card(name) for name in figures.index if name in pictured]
    page = document(
        "batch",
        f"{counted(len(figures), 'movie')} side by side",
        verdict="".join(_verdict(experiment)),
        chart=batch_charts.figures_chart(figures, odd),
        head="".join(f"<th>{name}</th>" for name in ("movie", *figures.columns, "warnings")),
        rows="".join(_rows(experiment, odd)),
        cards="".join(cards),
    )
    write_page(page, output)
    log.info(f"Wrote the report to {output}.")


def _verdict(experiment: Experiment) -> Iterator[str]:
    for name, how in experiment.odd.items():
        yield f'<p class="odd"><b>{escape(name)}</b> is unlike the others: {escape(how)}.</p>'
    if not experiment.odd:
        too_few = len(experiment.figures) < 3
        yield f"<p>{'It takes three movies to tell an odd one' if too_few else 'No movie stands out'}.</p>"
    for warning in experiment.warnings:
        yield f'<p class="warning">{escape(warning)}</p>'


def _rows(experiment: Experiment, odd: pd.DataFrame) -> Iterator[str]:
    for name, figures in experiment.figures.iterrows():
        marks = {column: ' class="odd"' for column in odd if odd.loc[name, column]}
        cells = [f"<td{marks.get(one, '')}>{_shown(one, value)}</td>" for one, value in figures.items()]
        warnings = len(experiment.notes[name]["warnings"]) or ""
        yield f"<tr><td>{escape(name)}</td>{''.join(cells)}<td>{warnings}</td></tr>"


def _shown(column: str, value: float) -> str:
    if np.isnan(value):
        return "\u2013"
    return (
        f"{value:.1%}" if column == "doubtful links" else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    )
