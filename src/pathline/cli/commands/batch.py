"""`pathline batch`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from pathline.cli.link_options import LinkFlags, ModelFlags
from pathline.cli.long_runs import LongRunFlags, long_run
from pathline.cli.movie_options import DetectionFlags, LabelFlags, ReadingFlags, UnitFlags
from pathline.options import gathered, keywords_of

FLAGS = UnitFlags, ReadingFlags, DetectionFlags, LinkFlags, ModelFlags, LabelFlags, LongRunFlags


@keywords_of(*FLAGS, without=("corrections", "raw", "masks"))
def batch(
    context: Context,
    movies: Annotated[
        list[str],
        Argument(metavar="MOVIE...", help="The movies: files, a pattern, a folder, or folders of frames."),
    ],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the tracks of all the movies.")],
    report: Annotated[Path | None, Option(help="Also set the movies side by side, as HTML.")] = None,
    **options: Any,
) -> None:
    """Track all the movies of an experiment with one detector and one model of motion."""
    from pathline.errors import PathlineError
    from pathline.formats.output import check_distinct
    from pathline.formats.tables import check_table_output, is_written_in_chunks, write_chunks
    from pathline.pages.batch import write_comparison
    from pathline.pages.document import check_page_output
    from pathline.pipeline.batch.sources import files_of, named_movies
    from pathline.pipeline.batch.tracking import Experiment
    from pathline.pipeline.tracking.options import TrackOptions

    named, job = named_movies(movies), gathered(TrackOptions, options)
    check_table_output(output, inputs := [*files_of(named), *job.inputs([])])
    if not is_written_in_chunks(output) and output.suffix.lower() != ".xlsx":
        raise PathlineError(f"{output} cannot tell movies apart; write CSV, Parquet or .xlsx.")
    check_distinct(output, report, options["save_model"])
    job.check_outputs(inputs)
    if report:
        check_page_output(report, inputs)
    with long_run(context, output, inputs):
        experiment = Experiment(named, job)
        write_chunks(experiment.chunks(), output)
        if report:
            write_comparison(experiment, named, job, report)
