"""Starting or joining a Dask cluster. Only this file and `workers` import Dask."""

import gc
import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

from pathline.errors import PathlineError
from pathline.execution.blocks import remote
from pathline.execution.workers import DaskWorkers
from pathline.feedback import log
from pathline.threads import thread_count

# Seconds to wait for a scheduler to answer, and for its first worker.
PATIENCE = 20
# Bytes of rows that a local worker keeps in memory. The rest go to the temporary folder.
KEPT_IN_MEMORY = 2**27
# A task may rightly carry a sample of frames, or a movie that is in memory.
SETTINGS = {"distributed.admin.large-graph-warning-threshold": "1TB"}
LOCAL_SETTINGS = {
    # With Dask's default, a worker gives each frame's memory back to the system and faults it in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # The limit on memory is for kept rows alone, not for the process.
    "distributed.worker.memory.target": 1.0,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": False,
    "distributed.worker.memory.transfer": False,
    # The scheduler runs in this process, where watching itself would be serial work.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.client.heartbeat": "60s",
    "distributed.client.scheduler-info-interval": "60s",
    "distributed.scheduler.active-memory-manager.interval": "10s",
}
# Seconds between a local worker's heartbeats, in place of Dask's half. A death shows at once without them.
HEARTBEAT = 10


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
        if not gc.get_freeze_count():  # or Dask's many messages would have all imported objects searched anew
            gc.freeze()
            stack.callback(gc.unfreeze)
        stack.enter_context(dask.config.set(SETTINGS))
        if workers is not None:
            threads = str(max(1, thread_count() // workers))
            stack.enter_context(dask.config.set(LOCAL_SETTINGS))
            with _holding_ctrl_c():
                local = LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_sync_interval=60,
                    memory_limit=KEPT_IN_MEMORY,
                    silence_logs=logging.CRITICAL,
                    env={"PATHLINE_THREADS": threads},
                )
                address = stack.enter_context(local)
        try:
            # Another machine's workers may be out of reach, except through their scheduler.
            client = Client(address, timeout=PATIENCE, set_as_default=False, direct_to_workers=bool(workers))
            stack.enter_context(client)
            client.wait_for_workers(1, timeout=PATIENCE)
        except (OSError, ValueError) as error:
            raise PathlineError(
                f"No Dask scheduler with workers answers at {scheduler} ({error})."
            ) from error
        if workers is not None:
            client.run(_beat_slowly)
        log.info(f"Working on a cluster of {len(client.nthreads())} workers.")
        stack.callback(remote.reset, remote.set(DaskWorkers(client)))
        yield


@contextmanager
def _holding_ctrl_c() -> Iterator[None]:
    """Keep the terminal's Ctrl-C from the workers that are started inside, so that they end quietly."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    resource_tracker.ensure_running()  # starting it later would let the signal through again
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _beat_slowly(dask_worker: Any) -> None:
    """Replace the worker's own timer, whose period the scheduler resets at each beat."""
    timers = dask_worker.periodic_callbacks
    if own := timers.get("heartbeat"):
        own.stop()
        timers["slow-heartbeat"] = type(own)(own.callback, 1000 * HEARTBEAT)
        timers["slow-heartbeat"].start()
