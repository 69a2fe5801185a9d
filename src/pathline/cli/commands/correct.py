"""`pathline correct`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def correct(
    tracks: Annotated[Path, Argument(help="The table of tracks that was reviewed.")],
    corrections: Annotated[Path, Option(help="The file that the review page saved.")],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the corrected tracks.")],
) -> None:
    """Make the review page's corrections on a table, without tracking again."""
    from pathline.formats.tables import check_table_output, write_chunks
    from pathline.pipeline.corrections import correct

    check_table_output(output, [tracks, corrections])
    write_chunks([correct(tracks, corrections)], output)
