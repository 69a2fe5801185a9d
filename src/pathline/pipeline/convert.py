"""A table taken from one format to another."""

from pathlib import Path
from typing import Any

from pathline.analysis.units import TIME_COLUMN, PixelSize, recorded_units, with_units
from pathline.feedback import log
from pathline.formats.tables import check_table_output, read_table, write_table


def convert(
    source: Path, output: Path, *, to: str | None, pixel_size: PixelSize, fps: float | None, **answers: Any
) -> None:
    """Read with `read_table`, which takes the `answers`, add physical units if asked, and write."""
    check_table_output(output, [source], to)
    table = read_table(source, None, fps=fps, **answers)
    has_own_times = TIME_COLUMN in table and recorded_units(table)[1] is None
    table = with_units(table, pixel_size, None if has_own_times else fps)
    write_table(table, output, to=to)
    counts = [f"{table[name].nunique():,} {name}s" for name in ("frame", "particle") if name in table]
    unit = f"; positions are in {table.attrs['length_unit']}" if "length_unit" in table.attrs else ""
    log.info(f"Wrote {', '.join([f'{len(table):,} rows', *counts])} to {output}{unit}.")
