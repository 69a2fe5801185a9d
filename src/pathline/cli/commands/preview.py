"""`pathline preview`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from pathline.cli.movie_options import MOVIE_HELP, DetectionFlags, ReadingFlags
from pathline.options import keywords_of


@keywords_of(ReadingFlags, DetectionFlags)
def preview(
    movie: Annotated[str, Argument(help=MOVIE_HELP)],
    output: Annotated[Path, Option("--output", "-o", help="The picture to write.")],
    **options: Any,
) -> None:
    """See in seconds what would be tracked, beside other readings and the options that select them."""
    from pathline.pages.preview import preview

    preview(movie, output, **options)
