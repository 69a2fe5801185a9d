"""`pathline link`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Context, Option

from pathline.cli.lineage_options import Divisions, Merges
from pathline.cli.link_options import Corrections, MaxGap, MaxStep, Model
from pathline.cli.long_runs import Resume, Scheduler, Workers, long_run

# A file of more bytes than this is streamed: that reads it twice, but never holds it.
LARGE = 64 * 2**20


def link(
    context: Context,
    spots: Annotated[Path, Argument(help="A table with the columns frame, x, y and perhaps z.")],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the tracks.")],
    model: Model = None,
    corrections: Corrections = None,
    max_step: MaxStep = None,
    max_gap: MaxGap = None,
    smooth: Annotated[
        bool, Option("--smooth", help="Add smoothed positions, velocities and accelerations.")
    ] = False,
    fill_gaps: Annotated[
        bool, Option("--fill-gaps", help="Add flagged rows where tracks skip frames.")
    ] = False,
    method: Annotated[Literal["auto", "crowe"], Option(help="crowe: the machine of Crowe (1977).")] = "auto",
    divisions: Divisions = False,
    merges: Merges = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
) -> None:
    """Link spots into tracks, in 2-D or 3-D."""
    from pathline.formats.tables import check_table_output, write_chunks
    from pathline.pipeline.lineage.trace import Branching, Tracer
    from pathline.pipeline.linking import LinkOptions
    from pathline.pipeline.linking.link import link as link_spots
    from pathline.pipeline.linking.spooled import link_file

    inputs = [spots, model, corrections]
    check_table_output(output, inputs)
    needs_whole_tracks = divisions or merges or method != "auto"
    with long_run(context, output, inputs):
        if spots.is_file() and spots.stat().st_size > LARGE and not needs_whole_tracks:
            chunks = link_file(spots, LinkOptions(model, corrections, max_step, max_gap), smooth, fill_gaps)
            write_chunks(Tracer(Branching(), corrections).announced(chunks), output)
            return
        tracks = link_spots(
            spots,
            model=model,
            corrections=corrections,
            max_step=max_step,
            max_gap=max_gap,
            smooth=smooth,
            fill_gaps=fill_gaps,
            method=method,
            divisions=divisions,
            merges=merges,
        )
        write_chunks([tracks], output)
