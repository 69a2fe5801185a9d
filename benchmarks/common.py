"""What the benchmarks share: the data folder, a stopwatch and Markdown tables."""

import os
import sys
import time
from pathlib import Path


def data_folder():
    """The folder of public data sets, or None, with a word on what is left out."""
    if folder := os.environ.get("PATHLINE_DATA"):
        return Path(folder)
    print("PATHLINE_DATA is not set: the rows on public data are left out.", file=sys.stderr)
    return None


def timed(function, repeats=1):
    """The function's result, and the least wall time in seconds of several calls."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def print_table(rows):
    """Print a list of dicts as a Markdown table. Floats keep four significant digits."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([row.get(name, "") for name in columns] for row in rows)]
    for line in lines:
        print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in line) + " |")
    print(flush=True)
