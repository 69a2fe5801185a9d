"""`pathline detect`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from pathline.cli.long_runs import LongRunFlags, long_run
from pathline.cli.movie_options import MOVIE_HELP, DetectionFlags, ReadingFlags, UnitFlags
from pathline.options import gathered, keywords_of


@keywords_of(UnitFlags, ReadingFlags, DetectionFlags, LongRunFlags)
def detect(
    context: Context,
    movie: Annotated[str, Argument(help=MOVIE_HELP)],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the spots.")],
    **options: Any,
) -> None:
    """Find the spots or bodies in each frame, to a fraction of a pixel."""
    from pathline.formats.tables import check_table_output, write_chunks
    from pathline.pipeline.tracking.detect import detect_chunks
    from pathline.pipeline.tracking.options import ReadingOptions, UnitOptions
    from pathline.pipeline.tracking.search import DetectionOptions

    detection = gathered(DetectionOptions, options)
    opened = gathered(ReadingOptions, options).opened(movie)
    check_table_output(output, inputs := [*opened.files, *detection.files])
    with long_run(context, output, inputs):
        write_chunks(detect_chunks(opened, detection, gathered(UnitOptions, options)), output)
