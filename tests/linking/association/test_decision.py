import numpy as np

from pathline.linking import Limits, Model, Spots, link_piece, pieces_of
from pathline.linking.association.chains import first_spots
from pathline.linking.learning.rates import first_rates


def test_tracks_that_pass_through_one_place_come_out_as_they_went_in(one_mode):
    """Each link there is a toss-up, so choosing them one by one would swap about half of the pairs."""
    rng, time = np.random.default_rng(0), np.arange(9)
    meeting = 100.0 * np.indices((7, 7)).reshape(2, -1).T
    paths = meeting + (time[:, None, None, None] - 4) * np.array([[[2, 1.5]], [[2, -1.5]]])
    paths[4] += rng.normal(0, 0.03, paths[4].shape)
    spots = Spots(np.repeat(time, 98), paths.reshape(-1, 2))
    model = Model("steady", one_mode(1, 0, (0.05, 0.05), (0.02, 0.02)), first_rates(0))
    (piece,) = pieces_of(spots, model, Limits())
    linked = link_piece(piece, model, Limits())
    assert np.nanmedian(linked.confidence.reshape(9, 98)[4:6]) < 0.7
    assert (first_spots(linked.before)[-98:] == np.arange(98)).mean() > 0.8
