"""A file put together from parts is the file that the plain writer gives."""

import gzip
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from pathline import write_table
from pathline.formats.tables.text.assembly import Slot, assembled


def in_parts(path, rows):
    """Written from the last part to the first. Some have no rows."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, 16)), columns=list("xyabcdefghijklmn"))
    table = table.assign(frame=np.arange(rows) // 7, still=table.x > 0, a=table.a.where(table.b > 0))
    bounds = np.minimum([0, 0, 1, *range(40, 800, 40), 800, 800, rows], rows)
    with assembled(path) as file:
        encoder = file.begin(table[:0])
        parts = [encoder(table[start:stop]) for start, stop in pairwise(bounds)]
        slots = [file.reserve(len(part)) for part in parts]
        for slot, part in zip(slots[::-1], parts[::-1], strict=True):
            if not slot.written_from_afar(part):
                slot.write(part)
    return table


@pytest.mark.parametrize("rows", [0, 3000])
@pytest.mark.parametrize(("name", "plain"), [("a.csv", "b.csv"), ("a.tsv.gz", "b.tsv")])
def test_text(tmp_path, name, plain, rows):
    write_table(in_parts(tmp_path / name, rows), tmp_path / plain)
    data = (tmp_path / name).read_bytes()
    assert (gzip.decompress(data) if name.endswith("gz") else data) == (tmp_path / plain).read_bytes()


def test_a_worker_makes_no_file_where_there_is_none(tmp_path):
    assert not Slot(tmp_path / "a.csv", 0).written_from_afar(np.zeros(3, np.uint8))
    assert not list(tmp_path.iterdir())
