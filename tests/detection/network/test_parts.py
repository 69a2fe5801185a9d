"""What lies around the network, against pictures and maps whose answers are known."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage.measure import regionprops

import pathline
from pathline.detection import Hints, Sample
from pathline.detection.comparison import SPOT_FEATURES, ExpectedScore, Proposal
from pathline.detection.network import Pyramid, runtime
from pathline.detection.network.centring import Centres, refine_centres
from pathline.detection.network.filtering import ObjectFilter
from pathline.detection.network.inputs import CHANNELS, inputs_of, median_of, noise_of, planes_of, scenery_of
from pathline.detection.network.instances import instances_of
from pathline.detection.network.level import Traits, suitability
from pathline.detection.network.steadying import shifted, steadier_for
from pathline.detection.network.survey import Detections, Survey, allowed_cells, survey_of
from pathline.detection.ranking import RankedProposal
from pathline.simulation.scenes import Scene, film


def texture(seed, shape=(120, 150)):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2).astype("f4")


def test_the_weights_fit_in_five_megabytes():
    assert sum(file.stat().st_size for file in runtime.WEIGHTS.iterdir()) < 5e6


def test_tiles_give_what_the_whole_picture_does(monkeypatch):
    given = np.random.default_rng(0).normal(size=(CHANNELS, 70, 430)).astype("f4")
    whole = runtime.unet(given, features=True)
    monkeypatch.setattr(runtime, "TILE", 128)
    for tiled, wanted in zip(runtime.unet(given, features=True), whole, strict=True):
        assert np.allclose(tiled, wanted, atol=0.02)
    assert whole[0].shape == (6, 35, 215)


@pytest.mark.parametrize("count", [1, 3, 5, 9])
def test_the_median_is_numpys(count):
    frames = np.random.default_rng(count).normal(size=(count, 2, 5, 6))
    assert np.array_equal(median_of(list(frames)), np.median(frames, axis=0))


def test_the_inputs_do_not_depend_on_the_intensities_and_flicker_is_no_change():
    frames = [(1 + 0.1 * k) * (5 + 20 * texture(0))[None] for k in range(5)]
    for k, frame in enumerate(frames):
        frame[0, 50:60, 20 * k : 20 * k + 10] += 9
    plain, other = (inputs_of(some[4], scenery_of(some)) for some in (frames, [300 * f - 7 for f in frames]))
    assert np.allclose(plain, other, atol=2e-3)
    assert abs(plain[4, :45]).max() < 0.1 < 1 < plain[4, 55, 85]


def test_exact_maps_give_the_ellipses_that_they_were_made_from():
    y, x = (np.mgrid[:320, :480] + 0.5) / 4 - 0.5
    shapes = [(30.3 + 40.6j, 20, 8, 0.5), (38.2 + 33.1j, 9, 7, 0.0), (85.7 + 30.2j, 14, 13, -1.0)]
    cells = (2 * np.arange(60) + 0.5) + 1j * (2 * np.arange(40) + 0.5)[:, None]
    covers = []
    for centre, length, width, angle in shapes:
        own = (x + 1j * y - centre) * np.exp(-1j * angle)
        covers.append(
            (np.hypot(own.real / length, own.imag / width) < 0.5).reshape(40, 8, 60, 8).mean(axis=(1, 3))
        )
    way = (np.array([shape[0] for shape in shapes])[np.argmax(covers, axis=0)] - cells) / runtime.WAY_UNIT
    inside = np.clip(sum(covers), 1e-4, 1 - 1e-4)
    peaks = np.max([3 - k - abs(cells - shape[0]) ** 2 / 3 for k, shape in enumerate(shapes)], axis=0)
    found = instances_of(
        runtime.Maps(peaks, np.log(inside / (1 - inside)), way.real, way.imag, 0 * peaks, 0 * peaks)
    )
    assert np.allclose(found.mark, [shape[0] for shape in shapes], atol=1e-6)
    assert np.allclose(found.centre, found.mark, atol=0.2)
    assert np.allclose(np.transpose(found.moments.axes()[:2]), [shape[1:3] for shape in shapes], rtol=0.07)
    assert np.allclose(found.moments.area, [np.pi / 4 * a * b for _, a, b, _ in shapes], rtol=0.05)
    assert found.moments.axes()[2][0] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    "profile", [lambda r: 1 / (1 + np.exp(2 * r - 10)), lambda r: np.exp(-((r - 4) ** 2) / 2)]
)
def test_centres_come_from_the_pixels_with_honest_errors(profile):
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:300, :300]
    true = (15 + 30 * np.mgrid[:10, :10].reshape(2, -1).T + rng.uniform(-1, 1, (100, 2))) @ [1, 1j]
    picture = rng.normal(profile(abs(x + 1j * y - true[:, None, None]).min(axis=0)), 0.08).astype("f4")
    guess = true + rng.normal(0, 0.4, (100, 2)) @ [1, 1j]
    centres = Centres(
        guess, np.full((100, 2), 0.16), np.full((100, 2), 5.0), np.exp(1j * rng.uniform(0, 3, 100))
    )
    refine_centres(picture, 0.08, centres)
    miss = (centres.place - true) / centres.direction
    assert np.std(miss) < 0.12
    assert 0.6 < np.std(np.column_stack([miss.real, miss.imag]) / centres.variance**0.5) < 1.3


def test_a_lopsided_object_keeps_the_networks_centre():
    centres = Centres(
        np.array([70.0 + 60j]), np.full((1, 2), 0.04), np.full((1, 2), 9.0), np.ones(1, complex)
    )
    refine_centres(texture(1), 0.001, centres)
    assert abs(centres.place[0] - (70 + 60j)) < 0.1
    assert (centres.variance > 0.03).all()


def test_shake_is_measured_and_a_lone_mover_is_no_shake():
    moves = [1.5 - 2j, -3.25 + 0.5j, 0j, 2 + 4j, -1j]
    frames = [ndimage.shift(texture(0), (move.imag, move.real), mode="nearest") for move in moves]
    steadier = steadier_for(frames)
    assert np.allclose([steadier.shift(frame) for frame in frames], moves, atol=0.15)
    assert np.allclose(shifted(frames[2][None], moves[1])[0], frames[1], atol=0.03)
    y, x = np.mgrid[:120, :150]
    assert (
        steadier_for([(np.hypot(x - 40 - 9 * k, y - 60) < 15) + 0.1 * texture(k) for k in range(5)]) is None
    )


def test_masks_hold_the_outlines_that_the_table_describes(tmp_path):
    movie, _ = film(Scene("cell", 24, cover=0.2, side=150, frames=4), np.random.default_rng(0))
    tracks = pathline.track(movie, masks=tmp_path / "masks.tif").query("frame == 2").sort_values("particle")
    regions = regionprops(tifffile.imread(tmp_path / "masks.tif")[2])
    assert [region.label - 1 for region in regions] == tracks.particle.tolist()
    assert np.allclose([region.area for region in regions], tracks.area, rtol=0.1)
    assert np.allclose([region.centroid for region in regions], tracks[["y", "x"]], atol=1)


def with_traits(count, **columns):
    return np.column_stack([np.broadcast_to(columns.get(name, 0.0), count) for name in Traits._fields])


def test_an_object_suits_the_network_best_at_twelve_pixels():
    sizes = np.array([12, 12 * np.exp(0.45), 12 * np.exp(-0.9)])
    assert suitability(with_traits(3, size=2 * np.log(sizes / 10))) == pytest.approx(np.exp([0, -0.5, -2]))


def test_a_click_lifts_what_is_like_it_and_nothing_else():
    traits = with_traits(2, light=[1, -1], size=[0, 2], elongation=[0, 1.5], red=[0, 1]).astype("f4")
    clicked = ObjectFilter(wanted=traits[:1], leeway=99, lift=3)
    like, unlike = clicked.applied(np.zeros(2), traits, np.ones(2))
    assert 2 < like <= 3
    assert 0 <= unlike < 0.5


def test_the_noise_of_a_picture_is_measured_and_one_column_has_none():
    assert noise_of(np.random.default_rng(0).normal(50, 3, (200, 300))) == pytest.approx(3, rel=0.05)
    assert noise_of(np.ones((9, 1))) == 0


def test_a_large_frame_is_steadied_on_a_small_copy():
    scenery = texture(0, (900, 1200))
    frames = [shifted(scenery[None], shift)[0] for shift in (-9 + 6j, 4j, 0j, 8, 12 - 7j)]
    steadier = steadier_for(frames)
    shrunk = len(scenery) / len(steadier.reference)
    assert shrunk > 2
    assert steadier.shift(frames[-1]) == pytest.approx(12 - 7j, abs=shrunk / 3)


def test_dark_movers_explain_the_change_in_their_movie():
    movie, _ = film(Scene("disc", 12, -1, cover=0.05, step=1.0, side=160, frames=7), np.random.default_rng(0))
    found = survey_of(Pyramid(Sample(list(movie))), Hints(), 1.0).detections
    assert 0.9 < found.explains[:, 0].sum() <= 1


def test_a_mask_and_a_choice_of_objects_are_laid_on_the_right_cells():
    movie, _ = film(Scene("disc", 14, cover=0.1, side=120, frames=3), np.random.default_rng(0))
    look, mask = Pyramid(Sample(list(movie))).look(1.0, 0), np.zeros((120, 120), bool)
    mask[40:80, 20:] = True
    assert np.array_equal(allowed_cells(Hints(mask=mask), look), mask[::2, ::2])
    assert np.array_equal(look.owners(np.array([2])) == 0, look.owners() == 2)


def test_only_small_frames_are_enlarged():
    finest = [Pyramid(Sample([np.eye(100, width, dtype="f4")])).scales[0] for width in (2000, 3000)]
    assert finest == [0.707, 1]


@pytest.mark.parametrize(("width", "gaussian", "kept"), [(6, 0.0, 0.88), (40, 0.1, 0.162), (40, 0.5, 0.89)])
def test_wide_objects_are_worth_a_gaussian_fit_only_if_they_look_gaussian(width, gaussian, kept):
    detections = Detections(*np.full((9, 3), float(width)))
    fit = Proposal(Survey(2.0, detections, np.zeros(0)), np.ones(3), np.full(SPOT_FEATURES, gaussian))
    assert RankedProposal(fit, ExpectedScore(0.9, 0.9)).worth(10_000) == pytest.approx(kept)


def test_grey_has_no_colour_and_one_picture_has_no_change():
    planes = planes_of(np.repeat(texture(0)[..., None], 3, axis=2))
    assert np.allclose(planes, [texture(0), 0 * planes[0], 0 * planes[0]], atol=1e-6)
    assert not inputs_of(planes, scenery_of([planes], moving=False))[4:].any()


def test_places_go_to_the_networks_pixels_and_back():
    look = Pyramid(Sample([texture(0)])).look(2.0, 0)
    assert look.from_frame(np.array([0.5 + 4.5j])) == pytest.approx(2j)
    assert look.in_frame(np.array([2j])) == pytest.approx(0.5 + 4.5j)


def test_a_rod_is_placed_better_across_than_along_and_its_size_is_a_quarter_of_its_width():
    found = pathline.detect(film(Scene("rod", 8, cover=0.2, side=180, frames=6), np.random.default_rng(0))[0])
    level, learned = found[abs(found.orientation) < 0.3], found.attrs["pathline"]
    assert 1.3 < np.median(level.x_error / level.y_error) < 5
    assert learned["spot size"] == pytest.approx(learned["body width"] / 4, abs=0.02)
