"""The options of the commands that may run for long, and what they set up."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from pathline.feedback import log
from pathline.formats.output import together

Workers = Annotated[int | None, Option(help="Start a local cluster of this many processes.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Join the Dask cluster at this address.")]
Resume = Annotated[bool, Option("--resume", help="Go on with a run that was stopped.")]


@dataclass
class LongRunFlags:
    """The flags that `long_run` reads."""

    workers: Workers = None
    scheduler: Scheduler = None
    resume: Resume = False
    verbose: Annotated[bool, Option("--verbose", help="Also say all that was learned.")] = False


# These change where and when the work is done, or what is written after it, but not its result.
_HOW = {"workers", "scheduler", "resume", "output", "report", "save_model", "verbose"}


@contextmanager
def long_run(context: Context, output: Path, inputs: Iterable[Path | None]) -> Iterator[None]:
    """Keep a journal for --resume, and use the cluster that the command's options ask for."""
    from pathline.execution.blocks import journaled
    from pathline.execution.cluster import cluster
    from pathline.execution.journal import Journal

    given: dict[str, Any] = context.params
    if given.get("verbose"):
        log.setLevel(logging.DEBUG)  # until the command ends
    options = {name: value for name, value in given.items() if name not in _HOW}
    journal = Journal(
        output, filter(None, inputs), {"command": context.info_name, **options}, given["resume"]
    )
    if given["resume"]:
        log.info("Resuming." if journal.resumed else "There is nothing to resume; starting afresh.")
    try:
        with ExitStack() as stack:
            if given["workers"] is not None or given["scheduler"] is not None:
                stack.enter_context(cluster(workers=given["workers"], scheduler=given["scheduler"]))
            stack.enter_context(journaled(journal))
            stack.enter_context(together())  # so the journal goes only once the outputs are in place
            yield
    except KeyboardInterrupt:
        log.info("Stopped." + " Add --resume to the same command to go on." * journal.has_work())
        raise
