import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from pathline import PathlineError, calibrate
from pathline.calibration import Clicks, find_dots, name_dots
from pathline.formats.rigs.man_ori import read_man_ori
from pathline.formats.rigs.targets import read_mark_list
from pathline.pipeline.calibration.pictures import plate_marks
from pathline.sensors.rays import unit
from pathline.simulation.views import aimed

SIDE = 320
UPRIGHT = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0.0]])  # turns a plate in z = 0 to face along y
GRID = np.array([(x, y, 0.0) for x in range(-40, 41, 10) for y in range(-30, 31, 10)])
STEPPED = GRID + np.outer(np.isin(GRID[:, 0], [10, 20]), [0, 0, -8])
LOPSIDED = STEPPED[(STEPPED[:, 0] < 0) | (STEPPED[:, 1] < 20)]
NO_CLICKS = Clicks(np.zeros(0, int), np.zeros((0, 2)))
CAMERAS = [
    aimed(f"cam{n}", np.array([x, -250.0, 40]), np.zeros(3), 750, SIDE).moved(UPRIGHT.T, np.zeros(3))
    for n, x in ((1, -70), (2, 90))
]


def dotted(pixels, glint=0.0, radius=4):
    """Discs on a slope with noise and specks; a glint brightens each one's right side."""
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:SIDE, :SIDE]
    picture = rng.normal(20 + x / 20, 2)
    for u, v in pixels:
        disc = np.clip(radius + 0.5 - np.hypot(x - u, y - v), 0, 1)
        picture += disc * (80 + glint * (np.hypot(x - u - 2, y - v) < 1.5))
    picture[tuple(rng.integers(0, SIDE, (2, 60)))] += 150
    return picture


@pytest.mark.parametrize(("sign", "glint", "radius"), [(1, 0, 2), (-1, 0, 7), (1, 200, 4)])
def test_dots_are_found_at_the_centres_of_their_outlines(sign, glint, radius):
    true = CAMERAS[0].project(GRID)
    found = find_dots(sign * dotted(true, glint, radius), len(GRID)).pixels
    assert np.median(np.linalg.norm(found - true[:, None], axis=2).min(axis=1)) < 0.08


def test_a_plate_without_symmetry_needs_no_clicks():
    true = CAMERAS[1].project(LOPSIDED)
    dots = find_dots(dotted(true[3:]), len(LOPSIDED))
    dot = name_dots(LOPSIDED, dots, NO_CLICKS).dot
    assert (dot[:3] == -1).all() and dots.pixels[dot[3:]] == pytest.approx(true[3:], abs=0.5)


def clicked(marks):
    views = [pd.DataFrame(np.hstack([c.project(marks) + 2, marks])).assign(sensor=c.name) for c in CAMERAS]
    return pd.concat(views).set_axis(["x", "y", "world_x", "world_y", "world_z", "sensor"], axis=1)


def test_a_moved_plate_asks_for_a_click_and_needs_only_one():
    planes = [-15, 0, 15]
    movies = [
        np.array([dotted(camera.project(GRID + np.array([0, 0, z]))) for z in planes]) for camera in CAMERAS
    ]
    with pytest.raises(PathlineError, match=r"more than one way: the mark \(.*--clicks"):
        calibrate(movies, marks=GRID, planes=planes)
    rig = calibrate(movies, marks=GRID, planes=planes, clicks=clicked(GRID[:1]))
    assert len(rig.marks) == 6 * len(GRID) and not rig.summary["warnings"]
    for found, true in zip(rig.sensors, CAMERAS, strict=True):
        assert found.project(STEPPED) == pytest.approx(true.project(STEPPED), abs=0.06)
    with pytest.raises(PathlineError, match="3 pictures for 1 planes"):
        calibrate(movies, marks=GRID)
    with pytest.raises(PathlineError, match="none of the listed marks"):
        calibrate(movies, marks=GRID, planes=planes, clicks=clicked(GRID[:1] + 3))


def test_clicks_on_one_level_reach_the_others_and_a_wrong_one_is_refused():
    true, corners = CAMERAS[0].project(STEPPED), np.array([0, 6, 56, 62])
    dots = find_dots(dotted(true), len(STEPPED))
    assert dots.pixels[name_dots(STEPPED, dots, Clicks(corners, true[corners] + 2)).dot] == pytest.approx(
        true, abs=0.5
    )
    with pytest.raises(PathlineError, match="check the clicks"):
        name_dots(STEPPED, dots, Clicks(corners, true[[0, 5, 56, 62]]))


def test_openptv_clicks_name_marks_by_their_numbers(tmp_path):
    numbers, corners = 500 - 2 * np.arange(len(STEPPED)), [0, 6, 56, 62]
    (tmp_path / "parameters").mkdir()
    np.savetxt(tmp_path / "parameters" / "man_ori.par", np.tile(numbers[corners], 4), "%d")
    np.savetxt(tmp_path / "man_ori.dat", np.vstack([c.project(STEPPED[corners]) + 0.5 for c in CAMERAS]))
    marks = read_mark_list(np.column_stack([numbers, STEPPED]))
    for source in (tmp_path, tmp_path / "man_ori.dat", tmp_path / "parameters" / "man_ori.par"):
        clicks, expected = read_man_ori(source, marks, 2), clicked(STEPPED[corners])
        expected[["x", "y"]] -= 2
        pd.testing.assert_frame_equal(clicks, expected[clicks.columns].reset_index(drop=True))
    with pytest.raises(PathlineError, match="3 cameras need 12"):
        read_man_ori(tmp_path, marks, 3)
    with pytest.raises(PathlineError, match="the mark 500, which is not listed"):
        read_man_ori(tmp_path, read_mark_list(STEPPED), 2)


def test_a_click_outside_the_picture_is_named_and_left_out(caplog):
    picture, good = dotted(CAMERAS[0].project(STEPPED)), clicked(STEPPED[[0, 6, 56, 62]]).iloc[:4]
    table, _ = plate_marks([picture], STEPPED, pd.concat([good, good.tail(1).assign(x=-1, y=-1)]), None)
    assert len(table) == len(STEPPED) and "row 5, at (-1, -1), lies outside" in caplog.text
    with pytest.raises(PathlineError, match="rows 4 and 5 give one mark twice"):
        plate_marks([picture], STEPPED, pd.concat([good, good.tail(1).assign(x=50)]), None)


@pytest.mark.parametrize("form", ["{x} {y} {z}", "{n}\t{x}\t{y}\t{z}", "{x};{y};{z}"])
def test_a_list_of_marks_is_read(tmp_path, form):
    text = "\n".join(form.format(n=n, x=x, y=y, z=z) for n, (x, y, z) in enumerate(STEPPED + 0.5))
    text = text.replace(".", ",").replace("-", "\u2212") if ";" in form else text
    (tmp_path / "marks").write_text(text, "utf-8")
    assert read_mark_list(tmp_path / "marks").to_numpy() == pytest.approx(STEPPED + 0.5)


def filmed(board, scale, poses=7):
    """Each camera's pictures of a drawing with `scale` pixels to the unit, turned about at random."""
    rng, movies = np.random.default_rng(0), [[], []]
    cameras = [aimed("", np.array([x, -250.0, 40]), np.zeros(3), 800, 400) for x in (-70, 90)]
    cameras[1] = cameras[1].turned(np.array([0, 0, 100]))
    pixels, board = np.mgrid[:400, :400][::-1].reshape(2, -1).T, ndimage.gaussian_filter(board * 1.0, 2)
    for _ in range(poses):
        normal, middle = unit(np.array([0, 1, 0]) + rng.uniform(-0.5, 0.5, 3)), rng.uniform(-8, 8, 3)
        right = unit(np.cross(normal, rng.normal([0, 0, 1], 0.4)))
        for movie, camera in zip(movies, cameras, strict=True):
            origin, direction = camera.trace(pixels)
            hit = (
                origin + direction * ((middle - origin[0]) @ normal / (direction @ normal))[:, None] - middle
            )
            places = (
                scale * hit @ np.array([np.cross(normal, right), right]).T + (np.array(board.shape) - 1) / 2
            )
            movie.append(ndimage.map_coordinates(board, places.T, order=1, cval=255).reshape(400, 400))
    return [np.array(movie) for movie in movies]


@pytest.mark.parametrize("marker", [None, 9.0])
def test_a_board_gives_the_cameras(marker):
    cv2 = pytest.importorskip("cv2")
    if marker:
        dictionary = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_5X5_50)
        board = cv2.aruco.CharucoBoard((7, 5), 12, marker, dictionary).generateImage((840, 600))
    else:
        board = np.kron(np.indices((5, 7)).sum(axis=0) % 2, np.full((120, 120), 255))
    rig = calibrate(filmed(board, 10), board="5x7", square=12, marker=marker)
    assert np.linalg.norm(rig.sensors[0].position - rig.sensors[1].position) == pytest.approx(160, rel=0.01)
    assert [each["focal_length"] for each in rig.summary["sensors"].values()] == pytest.approx(
        [800] * 2, rel=0.02
    )
    assert rig.summary["space_error"] < 0.08 and not rig.marks["left_out"].any()
    with pytest.raises(PathlineError, match="shows no board"):
        calibrate([np.zeros((1, 64, 64))], board="5x7", square=12, marker=marker)
