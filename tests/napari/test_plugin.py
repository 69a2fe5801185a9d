"""The plug-in in a real viewer. `make test-napari` runs these under Xvfb."""

import os
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest

import pathline
from pathline.feedback import log, progress
from pathline.simulation.colonies import dividing, label_images
from pathline.simulation.movies import filmed

if sys.platform == "linux" and not os.environ.get("DISPLAY"):
    pytest.skip("needs a display; see `make test-napari`", allow_module_level=True)
napari = pytest.importorskip("napari")

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:(?!pathline)")

ROWS = (12, 30, 48, 66)
BEADS = pd.DataFrame(
    [(t, 10 + 2.0 * t, float(y), k) for t in range(20) for k, y in enumerate(ROWS)],
    columns=["frame", "x", "y", "particle"],
)


@pytest.fixture(scope="module")
def window():
    viewer = napari.Viewer()
    yield viewer, viewer.window.add_plugin_dock_widget("pathline", "Track")[1]
    viewer.close()


@pytest.fixture
def viewer(window):
    window[0].layers.clear()
    return window[0]


@pytest.fixture
def panel(window, viewer):
    window[1].divisions.value = False
    return window[1]


@pytest.fixture(scope="module")
def movie():
    return filmed(BEADS, (80, 64), np.random.default_rng(0), snr=10)


def spin_until(condition):
    from qtpy.QtWidgets import QApplication

    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        QApplication.processEvents()
        time.sleep(0.02)


def press(panel, button):
    """The summary, once the work has ended."""
    button.native.click()
    spin_until(lambda: panel.task is None)
    return panel.summary.value


@pytest.fixture
def asked(monkeypatch):
    """The arguments that reach `track`."""
    arguments = {}
    monkeypatch.setattr(pathline, "track", lambda _, **given: arguments.update(given) or BEADS)
    return arguments


def test_an_image_s_tracks_are_those_of_the_verb_and_lie_over_it(viewer, panel, movie, tmp_path, monkeypatch):
    image = viewer.add_image(movie, scale=(0.5, 0.2, 0.1), translate=(0, 7, 3), units=("s", "um", "um"))
    assert "4 tracks" in press(panel, panel.start)
    layer, expected = viewer.layers[-1], pathline.track(movie, pixel_size=(0.1, 0.2), fps=2)
    np.testing.assert_array_equal(layer.data, pathline.to_napari(expected))
    np.testing.assert_allclose(layer.data_to_world((4, 30, 18)), image.data_to_world((4, 30, 18)))
    assert layer.color_by == "confidence"

    path = tmp_path / "saved.csv"
    monkeypatch.setattr("pathline.napari.widget.QFileDialog.getSaveFileName", lambda *_: (str(path), ""))
    assert "Saved" in press(panel, panel.save)
    pd.testing.assert_frame_equal(pd.read_csv(path), expected, check_dtype=False, atol=1e-3)


def test_only_what_is_inside_a_drawn_shape_is_tracked(viewer, panel, movie):
    viewer.add_image(movie, scale=(1, 2, 2), translate=(0, 100, 0))
    panel.draw.native.click()
    viewer.layers["region"].add_rectangles([[20, 0], [58, 63]])
    panel.click.native.click()
    viewer.layers["examples"].add([[5, 30, 20], [5, 48, 20]])
    press(panel, panel.start)
    assert set(viewer.layers[-1].data[:, 2].round()) == {30, 48}


def test_examples_and_regions_come_through_the_world_s_coordinates(viewer, panel, movie, asked):
    viewer.add_image(movie, scale=(3, 2, 4), translate=(6, 100, 0))
    panel.examples.value = viewer.add_points([[21, 160, 80]])
    box = [[140, 40], [140, 200], [180, 200], [180, 40]]
    panel.region.value = viewer.add_shapes([box], shape_type="ellipse")
    press(panel, panel.start)
    assert asked["examples"] == [(20, 30, 5)]
    y, x = np.mgrid[:80, :64]
    radius = np.hypot((x - 30) / 20, (y - 30) / 10)
    assert asked["mask"][radius < 0.99].all() and not asked["mask"][radius > 1.01].any()

    panel.examples.value = viewer.add_points([[160, 80]])
    viewer.dims.set_point(0, 27)
    press(panel, panel.start)
    assert asked["examples"] == [(20, 30, 7)]


def test_teaching_starts_with_what_was_found(viewer, panel, movie, asked):
    viewer.add_image(movie, scale=(1, 2, 2))
    viewer.dims.set_point(0, 5)
    assert "Frame 5: 4 found" in press(panel, panel.mark)
    points = panel.teaching.value
    points.data = np.vstack([points.data[1:], [5, 70, 50]])
    press(panel, panel.start)
    expected = [(5, 20, row) for row in ROWS[1:]] + [(5, 50, 70)]
    np.testing.assert_allclose(asked["teach"][["frame", "x", "y"]], expected, atol=0.5)
    points.data = np.vstack([points.data, [6, 70, 50]])
    assert "points in frame 6" in press(panel, panel.start)


def test_colour_pyramids_and_stacks_of_one_plane(viewer, panel, asked):
    colour = np.zeros((20, 1, 80, 64, 3), np.uint8)
    viewer.add_image([colour, colour[:, :, ::2, ::2]], rgb=True, multiscale=True)
    panel.region.value = viewer.add_shapes([[[0, 0], [9, 9]]], shape_type="rectangle")
    press(panel, panel.start)
    assert (asked["axes"], asked["mask"].shape) == ("TZYXS", (80, 64))
    np.testing.assert_array_equal(viewer.layers[-1].data[1], [0, 1, 0, 12, 12])


def test_labels_give_lineages(viewer, panel):
    cells = dividing(np.random.default_rng(0), count=15, frames=20, size=(120, 120))
    viewer.add_labels(labels := label_images(cells, (120, 120)))
    panel.divisions.value = True
    press(panel, panel.start)
    expected = pathline.to_napari_graph(pathline.track(labels, labels=True, divisions=True))
    assert len(expected) > 20 and viewer.layers[-1].graph == expected


def test_points_are_linked_within_the_region(viewer, panel):
    viewer.add_points(BEADS[["frame", "y", "x"]].to_numpy(), features={"z": np.arange(80.0) % 7})
    panel.region.value = viewer.add_shapes([[[0, 0], [55, 70]]], shape_type="rectangle")
    press(panel, panel.start)
    np.testing.assert_array_equal(viewer.layers[-1].data, pathline.to_napari(BEADS[BEADS.y < 55]))
    assert "z" not in viewer.layers[-1].metadata["pathline"]


def test_the_viewer_shows_progress_and_warnings_and_can_cancel(viewer, panel, movie, monkeypatch):
    go_on, passed = threading.Event(), []

    def slow(*_, **__):
        log.warning("a <b> doubt")
        for block in progress(range(10), "Detecting", 10):
            passed.append(block)
            if block == 2:
                go_on.wait(60)

    monkeypatch.setattr(pathline, "track", slow)
    viewer.add_image(movie)
    panel.start.native.click()
    spin_until(lambda: panel.bar.native.text() == "Detecting 30%")
    assert not panel.start.enabled and "Warning: a <b> doubt" in panel.summary.value
    panel.cancel.native.click()
    go_on.set()
    spin_until(lambda: panel.task is None)
    assert passed == [0, 1, 2] and len(viewer.layers) == 1
    assert panel.start.enabled and panel.summary.value.endswith("Cancelled.") and not log.handlers


def test_closing_the_panel_stops_the_work(viewer, movie, monkeypatch):
    from qtpy.QtCore import QCoreApplication, QEvent

    from pathline.napari.widget import TrackPanel

    monkeypatch.setattr(
        pathline, "track", lambda *_, **__: [time.sleep(0.1) for _ in progress(range(99), "")]
    )
    viewer.add_image(movie)
    panel = TrackPanel(viewer)
    panel.start.native.click()
    panel.native.deleteLater()
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    assert type(panel.task.outcome.exception(60)).__name__ == "Cancelled"


@pytest.mark.parametrize(
    ("add", "words"),
    [
        (lambda v: v.add_image(np.zeros((9, 9))), "2 axes"),
        (lambda v: v.add_image(np.zeros((1, 5, 9, 9))), "one frame"),
        (lambda v: v.add_image(np.zeros((5, 2, 9, 9)), axis_labels=tuple("tcyx")), "called 'c'"),
        (lambda v: v.add_points([[0.5, 1, 1]]), "whole number"),
        (lambda v: v.add_points(ndim=3), "no points"),
    ],
)
def test_a_layer_that_is_no_movie_is_refused_in_the_panel(viewer, panel, add, words):
    add(viewer)
    assert words in press(panel, panel.start) and len(viewer.layers) == 1


def test_bad_examples_and_regions_are_refused_in_the_panel(viewer, panel, movie):
    viewer.add_image(movie)
    panel.click.native.click()
    assert "click some objects" in press(panel, panel.start)
    viewer.layers["examples"].add([0, 500, 5])
    assert "is not in" in press(panel, panel.start)  # the verb's own error
    panel.draw.native.click()
    assert "draw one" in press(panel, panel.start)
    viewer.layers["region"].add_lines([[0, 0], [9, 9]])
    assert "no inside" in press(panel, panel.start)


@pytest.mark.parametrize("name", ["tracks.csv", "tracks.parquet", "tracks.xml", "tracks.geff"])
def test_a_dropped_table_keeps_each_link_s_colour_and_its_lineage(viewer, tmp_path, name):
    from pathline.napari.results import CONFIDENCE

    if name.endswith("geff"):
        pytest.importorskip("geff")
    rows = [(3, 9, 2, 0, 0.3), (0, 5, 0, -1, np.nan), (2, 8, 2, 0, np.nan), (1, 6, 0, -1, 0.95)]
    rows += [(2, 3, 1, 0, np.nan), (3, 2, 1, 0, 0.99)]
    cells = pd.DataFrame(rows, columns=["frame", "x", "particle", "parent", "confidence"]).assign(y=4.0)
    pathline.write_table(cells, tmp_path / name)
    (layer,) = viewer.open(tmp_path / name, plugin="pathline")
    x = layer.data[:, -1]
    expected = pd.Series({5: 0.95, 6: 0.95, 3: 0.99, 2: 0.99, 8: 0.3, 9: 0.3})[x]
    np.testing.assert_allclose(layer.track_colors, CONFIDENCE.map(expected.to_numpy()), atol=1e-4)
    ids = dict(zip(x, layer.data[:, 0], strict=True))
    assert layer.ndim == 3 and layer.graph == {ids[3]: [ids[5]], ids[8]: [ids[5]]}


def test_dropped_spots_become_points_and_other_folders_are_left_alone(viewer, tmp_path):
    from pathline.napari.results import reader_for

    pathline.write_table(BEADS.drop(columns="particle").assign(z=BEADS.y / 2), tmp_path / "spots.csv")
    (layer,) = viewer.open(tmp_path / "spots.csv", plugin="pathline")
    assert isinstance(layer, napari.layers.Points) and layer.data[0].tolist() == [0, 6, 12, 10]
    assert reader_for(str(tmp_path)) is None
