"""Long runs, on Linux with 10 GB of disk: python benchmarks/long_runs.py [frames rows workers]"""

import filecmp
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
from common import print_table

from pathline.cli.app import main as command_line
from pathline.formats.tables import write_chunks
from pathline.simulation.movies import filmed
from pathline.simulation.paths import observed, swirling


def measured(*words, threads=None):
    """Run a command. Returns its seconds and its peak megabytes."""
    # A small go-between starts it, because a child's peak counts the memory of the process that forked it.
    script = "import os, subprocess, sys; _, code, use = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)\n"
    script += "print(use.ru_maxrss / 1024); sys.exit(code > 0)"
    environment = os.environ | ({"PATHLINE_THREADS": str(threads)} if threads else {})
    command = [sys.executable, "-c", script, Path(sys.executable).with_name("pathline"), *map(str, words)]
    start = time.perf_counter()
    run = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return time.perf_counter() - start, float(run.stdout)


def movie(folder, length, side=512):
    """500 spots to 512 x 512 pixels at a signal-to-noise ratio of 4: 100 frames, played to and fro."""
    if not (path := folder / f"{length}-{side}.tif").exists():
        rng, shape = np.random.default_rng(0), (side, side)
        paths = swirling(rng, 500 * side**2 // 512**2, 101, (side - 1, side - 1))
        clip = filmed(paths, shape, rng, 4).astype(np.uint8)
        played = (clip[abs((frame + 100) % 200 - 100)] for frame in range(length))
        tifffile.imwrite(path, played, shape=(length, *shape), dtype=np.uint8, metadata={"axes": "TYX"})
    return path


def frames(folder):
    table = []
    for command, output in (
        ("track", "out.csv"),
        ("detect", "out.csv"),
        ("denoise --method reduced-update", "out.tif"),
    ):
        for length in (1000, 10_000):
            seconds, megabytes = measured(*command.split(), movie(folder, length), "-o", folder / output)
            table.append(
                {
                    "command": command,
                    "frames": f"{length:,}",
                    "seconds": round(seconds),
                    "peak MB": round(megabytes),
                }
            )
    print_table(table)


def rows(folder):
    """Ten thousand particles for 2,000 frames, in a flow that is played to and fro."""
    rng = np.random.default_rng(0)
    clip = [table for _, table in swirling(rng, 10_000, 101, (2000, 2000), eddy=0.1).groupby("frame")]

    def chunks():
        for start in range(0, 2000, 50):
            played = (clip[abs((f + 100) % 200 - 100)].assign(frame=f) for f in range(start, start + 50))
            yield observed(pd.concat(played), rng).drop(columns="particle").round(3)

    write_chunks(chunks(), folder / "spots.csv")
    seconds, megabytes = measured("link", folder / "spots.csv", "-o", folder / "tracks.csv")
    print_table([{"spots": "20 million", "seconds": round(seconds), "peak MB": round(megabytes)}])


def cpu_seconds():
    """Of this thread, of this process, and of its children that have ended."""
    used = os.times()
    return np.array([time.thread_time(), time.process_time(), used.children_user + used.children_system])


def workers(folder, length=10_000):
    """With workers, the calling process does only the serial work, so its CPU time is that share."""
    import distributed  # noqa: F401  # importing is left out of the times

    import pathline.pipeline.tracking.written  # noqa: F401

    words = ["track", str(movie(folder, length, 256)), "-o"]
    before = cpu_seconds()
    with suppress(SystemExit):
        command_line([*words, str(folder / "two.csv"), "--workers", "2"])
    main, caller, others = cpu_seconds() - before
    measured(*words, folder / "one.csv", threads=1)
    row = {
        "workers": others,
        "caller": caller,
        "its main thread": main,
        "serial share": f"{caller / (caller + others):.1%}",
        "same file as one process": filecmp.cmp(folder / "one.csv", folder / "two.csv", shallow=False),
    }
    print_table([row])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in (frames, rows, workers):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(scratch))
