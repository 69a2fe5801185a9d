"""Blocks of work on a Dask cluster. Nothing else imports Dask."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from pathline.errors import PathlineError
from pathline.execution.blocks import remote
from pathline.feedback import log
from pathline.threads import thread_count

# Seconds to wait for a scheduler to answer, and for its first worker.
PATIENCE = 20
# Blocks sent ahead for each worker thread: enough that none waits, few enough to bound the memory.
AHEAD = 3
# With this default of Dask's, a worker gives each frame's memory back to the system and faults it in again.
EAGER_TRIMMING = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"


@contextmanager
def cluster(*, workers: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Inside this block, `track`, `detect`, `link`, `denoise` and `fuse` spread their work with Dask.

    Give `workers` to start that many processes on this machine, or `scheduler`, an address, to join a
    running cluster. Its workers need the same pathline, and must see the movie under the same path.
    The results are those of a single process. A worker that dies is no loss: its blocks are done again.

    Parameters
    ----------
    workers : int, optional
        How many processes to start. They share this machine's cores.
    scheduler : str, optional
        The address of a Dask scheduler, such as "tcp://head:8786".

    Returns
    -------
    context manager
        For a ``with`` statement. Workers that it started are stopped when the block ends.

    Examples
    --------
    >>> spots = pd.DataFrame({"frame": [0, 0, 1, 1, 2, 2], "x": [0, 50, 1, 49, 2, 48], "y": [0, 9] * 3})
    >>> with cluster(workers=1):
    ...     link(spots).particle.tolist()
    [0, 1, 0, 1, 0, 1]
    """
    if (workers is None) == (scheduler is None):
        raise PathlineError("Give either --workers or --scheduler, and not both.")
    if workers is not None and workers < 1:
        raise PathlineError(f"--workers is {workers}; give 1 or more.")
    try:
        import dask
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise PathlineError("A cluster needs Dask; install pathline with its extra, [cluster].") from error
    with ExitStack() as stack:
        address: Any = scheduler
        if workers is not None:
            threads = str(max(1, thread_count() // workers))
            stack.enter_context(dask.config.set({EAGER_TRIMMING: None}))
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                memory_limit=None,
                silence_logs=logging.CRITICAL,
                env={"PATHLINE_THREADS": threads},
            )
            address = stack.enter_context(local)
        try:
            client = stack.enter_context(Client(address, timeout=PATIENCE, set_as_default=False))
            client.wait_for_workers(1, timeout=PATIENCE)
        except (OSError, ValueError) as error:
            raise PathlineError(
                f"No Dask scheduler with workers answers at {scheduler} ({error})."
            ) from error
        log.info(f"Working on a cluster of {len(client.nthreads())} workers.")
        stack.callback(remote.reset, remote.set(partial(_mapped, client)))
        yield


def _mapped(client: Any, work: Callable[[Any], Any], blocks: Iterable[Any]) -> Iterator[Any]:
    from distributed import KilledWorker

    # As a task's result, not as scattered data, the function survives the worker that holds it.
    # Each argument is wrapped so that Dask does not search it for tasks.
    shared = client.submit(partial(_itself, work), pure=False)
    pending: deque[Any] = deque()
    most = AHEAD * sum(client.nthreads().values())
    try:
        for block in blocks:
            pending.append(client.submit(partial(_applied, block), shared, pure=False))
            if len(pending) > most:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except KilledWorker as error:
        raise PathlineError("One block has killed several workers, perhaps for lack of memory.") from error


def _itself(value: Any) -> Any:
    return value


def _applied(block: Any, work: Callable[[Any], Any]) -> Any:
    return work(block)
