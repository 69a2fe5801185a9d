"""Work on fragments and on kept rows gives what plain work on the whole table gives."""

from itertools import chain, pairwise

import numpy as np
import pandas as pd
import pytest

from pathline import PathlineError
from pathline.detection.tally import Tally, summed
from pathline.execution import workers
from pathline.execution.blocks import spooled
from pathline.execution.kept import KeptRows
from pathline.execution.linking.fragments import Joiner, fragments_of
from pathline.execution.linking.head_start import HeadStart
from pathline.execution.spool import Buckets, Spool
from pathline.linking import Limits, Linked, Schema, stitched


def test_joined_fragments_are_the_stitched_tracks_even_where_pieces_disagree():
    rng, bounds = np.random.default_rng(0), [0, 40, 45, 46, 120, 200, 300]
    before = np.maximum(np.arange(300) - rng.integers(1, 30, 300), -1)
    before[rng.random(300) < 0.2] = -1
    cores = [Linked(before[a:b], np.ones(b - a), np.ones(b - a), max(a - 8, 0)) for a, b in pairwise(bounds)]
    joiner = Joiner()
    for start, core, (wanted, confidence, _) in zip(bounds, cores, stitched(cores), strict=False):
        rows, ends = fragments_of(core, start)
        particle, continues = joiner.add(ends, core.reach)
        assert particle[rows["fragment"]].tolist() == wanted.tolist()
        assert ((rows["first"] & ~continues[rows["fragment"]]) == np.isnan(confidence)).all()


def test_a_track_is_still_by_its_spread_about_its_own_mean_however_it_is_cut():
    rng, particle = np.random.default_rng(0), np.tile(np.arange(200), 9)
    walk = rng.normal(size=(9, 200, 2)).cumsum(axis=0) * np.linspace(0.05, 0.4, 200)[:, None]
    table = pd.DataFrame(1e4 + walk.reshape(-1, 2), columns=["x", "y"])
    table = table.assign(x_error=0.1, y_error=0.1, size=1.0, support=1.0)
    tally = Tally()
    for start, stop in pairwise([0, 200, 1000, 1800]):
        columns = {name: table[name].to_numpy()[start:stop] for name in table}
        tally.add(np.arange(200), summed(columns, particle[start:stop], np.ones(stop - start)))
    still = walk.var(axis=0).sum(axis=1) <= 2**2 * 0.02
    assert 40 < still.sum() < 160 and tally.still()[:200].tolist() == still.tolist()
    assert tally.kept_rows() == (1800, 1800)


def test_any_span_of_kept_rows_is_read_across_their_blocks():
    rows, spools = KeptRows(), [Spool(), Spool()]
    for block, bounds in enumerate(pairwise([0, 0, 3, 4, 4, 9, 9])):
        rows.add(spooled(spools[block % 2], {"row": np.arange(*bounds)}))
    for stop in range(10):
        for start in range(stop + 1):
            assert rows.span(start, stop).read()["row"].tolist() == list(range(start, stop))


def test_buckets_are_a_stable_sort():
    keys, buckets = np.random.default_rng(0).choice([1, 5, 6], 50), Buckets()
    assert not list(buckets)
    for start, stop in pairwise([0, 2, 2, 30, 50]):
        buckets.add({"row": np.arange(start, stop)}, keys[start:stop])
    assert [own["row"].tolist() for own in buckets] == [np.flatnonzero(keys == k).tolist() for k in (1, 5, 6)]


def test_a_block_that_is_made_again_differently_is_refused():
    first, again = (
        workers._keeping(lambda frames: (None, {"frame": np.array(frames)}), [[7], frames])
        for frames in ([0, 0, 1], [0, 1, 1])
    )
    assert workers._fetched(1, first[1].checksum, 1, 3, (), first)["frame"].tolist() == [0, 1]
    with pytest.raises(PathlineError, match="came out differently"):
        workers._fetched(1, first[1].checksum, 1, 3, (), again)


def test_batches_shrink_towards_the_end_and_leave_no_worker_without():
    batches = list(workers.batches(range(22), 2))
    assert [*chain(*batches)] == [*range(22)]
    assert [*map(len, batches)] == [4, 4, 4, 3, 2, 2, 1, 1, 1]
    assert len(list(workers.batches(range(40), 100))) == 40


@pytest.mark.parametrize(
    ("rows", "stride", "used"), [(1200, 1, True), (600, 1, False), (2000, 1, False), (1000, 2, False)]
)
def test_a_head_start_is_dropped_if_the_whole_is_unlike_its_windows(rows, stride, used):
    start = HeadStart(lambda: "lesson", Schema(("x", "y"), (), 1, origin=500), Limits(), 1000)
    assert bool(start.learned_for(Schema(("x", "y"), (), stride), Limits(), rows)) == used
