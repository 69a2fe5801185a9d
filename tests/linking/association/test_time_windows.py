from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pathline.linking.association.time_windows import Linked, Stitcher, pieces
from pathline.linking.spots import Spots


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=60), st.integers(1, 80), st.integers(1, 9))
def test_cores_tile_the_input_however_it_arrives(counts, size, frames_in_chunk):
    time = np.repeat(np.arange(len(counts)), counts)
    spots = Spots(time, np.arange(len(time), dtype=float)[:, None])
    edges = [*spots.first[:-1:frames_in_chunk], len(time)]
    chunks = [spots[a:b] for a, b in pairwise(edges)]
    whole, streamed = (list(pieces(source, size, 2, 4)) for source in ([spots], chunks))
    assert [(p.offset, p.core, len(p.spots)) for p in whole] == [
        (p.offset, p.core, len(p.spots)) for p in streamed
    ]
    assert np.concatenate([p.spots.position[p.core, 0] for p in streamed]).tolist() == [*range(len(time))]
    for piece in streamed:
        core = piece.spots.time[piece.core]
        assert piece.spots.position[0, 0] == piece.offset
        assert piece.spots.time[0] <= max(core[0] - 2, 0)
        assert piece.spots.time[-1] >= min(core[-1] + 2, time[-1])


def test_a_spot_continued_twice_goes_to_the_first_claim():
    stitcher, ones = Stitcher(), np.ones(3)
    assert stitcher.add(Linked(np.array([-1, -1, 0]), ones, ones, 0))[0].tolist() == [0, 1, 0]
    particle, confidence = stitcher.add(Linked(np.array([0, 1, 1]), ones, ones, 0))
    assert particle.tolist() == [2, 1, 3]
    assert np.isnan(confidence).tolist() == [True, False, True]
