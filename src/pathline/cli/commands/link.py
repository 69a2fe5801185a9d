"""`pathline link`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Context, Option

from pathline.cli.link_options import LinkFlags
from pathline.cli.long_runs import LongRunFlags, long_run
from pathline.options import gathered, keywords_of

# A file of more bytes than this is streamed: that reads it twice, but never holds it.
LARGE = 64 * 2**20


@keywords_of(LinkFlags, LongRunFlags)
def link(
    context: Context,
    spots: Annotated[Path, Argument(help="A table with the columns frame, x, y and perhaps z.")],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the tracks.")],
    method: Annotated[Literal["auto", "crowe"], Option(help="crowe: the machine of Crowe (1977).")] = "auto",
    **options: Any,
) -> None:
    """Link spots into tracks, in 2-D or 3-D."""
    from pathline.formats.tables import check_table_output, write_chunks
    from pathline.pipeline.lineage.trace import Branching, summarised
    from pathline.pipeline.linking import LinkOptions
    from pathline.pipeline.linking.large_file import link_file
    from pathline.pipeline.linking.link import link as link_spots

    flags = gathered(LinkFlags, options)
    check_table_output(output, inputs := [spots, flags.model, flags.corrections])
    branching = Branching(flags.divisions, flags.merges)
    needs_whole_tracks = method != "auto" or (any(branching) and (flags.fill_gaps or flags.corrections))
    with long_run(context, output, inputs):
        if spots.is_file() and spots.stat().st_size > LARGE and not needs_whole_tracks:
            chunks = link_file(
                spots, gathered(LinkOptions, options), flags.smooth, flags.fill_gaps, branching
            )
            write_chunks(summarised(chunks, branching, flags.corrections), output)
        else:
            write_chunks([link_spots(spots, method=method, **vars(flags))], output)
