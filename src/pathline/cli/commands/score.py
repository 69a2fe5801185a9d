"""`pathline score`."""

import json
import math
from pathlib import Path
from typing import Annotated

import typer


def score(
    tracks: Annotated[Path, typer.Argument(help="The tracks, or spots, to measure.")],
    truth: Annotated[Path, typer.Argument(help="The true tracks; a negative particle is clutter.")],
    radius: Annotated[
        float | None, typer.Option(help="How far a point may lie from the true one.  [default: 5]")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Measure tracks against the truth: points, links and the ISBI 2012 measures."""
    from pathline.pipeline.results.score import score

    figures = score(tracks, truth, radius=radius)
    if as_json:
        print(json.dumps({name: None if math.isnan(value) else value for name, value in figures.items()}))
    else:
        print("\n".join(f"{name:16}{value:.4f}" for name, value in figures.items()))
