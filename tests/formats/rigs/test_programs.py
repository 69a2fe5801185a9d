"""Each reader against its program's own equations."""

import contextlib

import numpy as np
import pytest
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from pathline import PathlineError
from pathline.formats.rigs.stored import read_rig
from pathline.pipeline.convert_rig import convert_rig
from pathline.simulation.views import camera_arc

POINTS = np.random.default_rng(0).uniform(0, 100, (30, 3))
CAMERAS = camera_arc(3).sensors
PROJECTIONS = [c.lens.matrix @ np.column_stack([c.rotation, -c.rotation @ c.position]) for c in CAMERAS]
OTHER = np.array([[2100.0, 0, 530], [0, 2050, 490], [0, 0, 1]])
TERMS = [-0.3, 0.1, 0.002, -0.001, 0.05]
POSE = "rvec: [0.1, 0.2, 0.3]\ntvec: [1, 2, 300]\ncamera_matrix: [900, 0, 320, 0, 900, 240, 0, 0, 1]\n"


def words(values):
    return " ".join(map(repr, np.ravel(values).tolist()))


def converted(*sources, volume=None):
    out = sources[0].parent / "rig.json"
    convert_rig(sources, out, volume)
    return read_rig(out).sensors


def distorted(pixels, matrix, k1, k2, p1, p2, k3=0):
    x, y = ((pixels - matrix[:2, 2]) / np.diag(matrix)[:2]).T
    q = x * x + y * y
    radial = 1 + k1 * q + k2 * q**2 + k3 * q**3
    u, v = (
        x * radial + 2 * p1 * x * y + p2 * (q + 2 * x * x),
        y * radial + 2 * p2 * x * y + p1 * (q + 2 * y * y),
    )
    return np.column_stack([u, v]) * np.diag(matrix)[:2] + matrix[:2, 2]


def assert_sees(camera, pixels):
    assert camera.project(POINTS) == pytest.approx(pixels, abs=1e-5)
    assert np.abs(camera.rays(pixels, POINTS[0]).offsets(POINTS)).max() < 1e-5


def write_anipose(folder, more=""):
    tables = [
        f'[cam_{n}]\nname = "view{n}"\nsize = [ 1024, 1024,]\nmatrix = {c.lens.matrix.tolist()}\n'
        f"distortions = {TERMS[:4]}\nrotation = {Rotation.from_matrix(c.rotation).as_rotvec().tolist()}\n"
        f"translation = {(-c.rotation @ c.position).tolist()}\n{more}\n"
        for n, c in enumerate(CAMERAS)
    ]
    (folder / "calibration.toml").write_text("".join(tables) + "[metadata]\nadjusted = false\n")
    return folder / "calibration.toml"


def test_anipose(tmp_path):
    camera = converted(write_anipose(tmp_path))[2]
    assert (camera.name, camera.size) == ("view2", (1024, 1024))
    assert_sees(camera, distorted(CAMERAS[2].project(POINTS), CAMERAS[2].lens.matrix, *TERMS[:4]))
    assert converted(write_anipose(tmp_path, "fisheye = true"))[0].lens.fisheye
    with pytest.raises(PathlineError, match="xi, which"):
        converted(write_anipose(tmp_path, "xi = 0.3"))


def write_flydra(folder, more="", water=""):
    lens = dict(
        zip(
            ["fc1", "fc2", "cc1", "cc2", "k1", "k2", "p1", "p2"],
            [2100, 2050, 530, 490, *TERMS[:4]],
            strict=True,
        )
    )
    cameras = [
        f"<single_camera_calibration><cam_id>m{n}</cam_id><resolution>1024 1024</resolution>"
        f"<calibration_matrix>{'; '.join(map(words, (-1) ** n * projection))}</calibration_matrix>"
        f"<non_linear_parameters>{''.join(f'<{k}>{v}</{k}>' for k, v in lens.items())}{more}"
        "</non_linear_parameters></single_camera_calibration>"
        for n, projection in enumerate(PROJECTIONS)
    ]
    (folder / "f.xml").write_text(
        f"<multi_camera_reconstructor>{''.join(cameras)}{water}</multi_camera_reconstructor>"
    )
    return folder / "f.xml"


def test_flydra(tmp_path):
    (folder := tmp_path / "cal").mkdir()
    rad = {f"K{row + 1}{column + 1}": value for (row, column), value in np.ndenumerate(OTHER)}
    rad |= {f"kc{n + 1}": value for n, value in enumerate(TERMS[:4])}
    for n, projection in enumerate(PROJECTIONS, 1):
        np.savetxt(folder / f"camera{n}.Pmat.cal", -projection)
        (folder / f"basename{n}.rad").write_text("\n".join(f"{key} = {value}" for key, value in rad.items()))
    for source in (folder, write_flydra(tmp_path)):
        for camera, plain in zip(converted(source), CAMERAS, strict=True):
            assert_sees(camera, distorted(plain.project(POINTS), OTHER, *TERMS[:4]))
    assert converted(write_flydra(tmp_path, water="<water>1.333</water>"))[0].walls[0].index == 1.333
    with pytest.raises(PathlineError, match="unknown lens parameter k4"):
        converted(write_flydra(tmp_path, "<k4>0.1</k4>"))
    (folder / "basename2.rad").unlink()
    with pytest.raises(PathlineError, match="for camera 2"):
        converted(folder)


def write_easywand(folder, **more):
    coefficients = np.array([(p / p[2, 3]).ravel()[:11] for p in PROJECTIONS]).T
    data = {"coefs": coefficients, "imageWidth": [1024] * 3, "imageHeight": [1024] * 3, "distortionMode": 3}
    data |= {"focalLengths": [2300.0] * 3, "ppts": [500.0, 520] * 3, **more}
    savemat(folder / "a_easyWandData.mat", {"easyWandData": data})
    return folder / "a_easyWandData.mat"


def test_easywand(tmp_path, caplog):
    camera = converted(write_easywand(tmp_path, nlin=np.outer([0, 1, 0], TERMS)))[1]
    matrix = np.array([[2300.0, 0, 500], [0, 2300, 520], [0, 0, 1]])
    assert_sees(camera, distorted(CAMERAS[1].project(POINTS), matrix, *TERMS))
    flat = np.outer([0, 1, 0], TERMS).ravel()  # as easyWand saves it, beside its first guess
    camera = converted(write_easywand(tmp_path, nlin=flat, nlin_est=flat / 2))[1]
    assert_sees(camera, distorted(CAMERAS[1].project(POINTS), matrix, *TERMS))
    with pytest.raises(PathlineError, match="radialTerms that cannot be read"):
        converted(write_easywand(tmp_path, radialTerms=np.ones((3, 2))))
    converted(write_easywand(tmp_path))
    assert "names no distortion" in caplog.text
    np.savetxt(tmp_path / "a_dltCoefs.csv", PROJECTIONS[0])
    assert_sees(converted(tmp_path / "a_dltCoefs.csv")[0], CAMERAS[0].project(POINTS))
    assert "a_easyWandData.mat beside them" in caplog.text


def test_coefficients_that_count_rows_from_the_bottom(tmp_path, caplog):
    upward = [np.array([[1, 0, 0], [0, -1, 1024], [0, 0, 1]]) @ p / p[2, 3] for p in PROJECTIONS]
    np.savetxt(tmp_path / "dlt.csv", np.reshape(upward, (-1, 12))[:, :11].T, delimiter=",")
    for camera, true in zip(converted(tmp_path / "dlt.csv"), CAMERAS, strict=True):
        assert_sees(camera, true.project(POINTS) * [1, -1] + [0, 1024])
        assert_sees(camera.with_rows_from_top(1024), true.project(POINTS))
    assert "from the bottom" in caplog.text


WARP = np.array([[0.007, -0.01, -5e-6, 4e-6, 8e-6], [0.006, 0, 1e-6, 1e-8, -1e-5], [0] * 5])


def write_myptv(folder, focal=6000):
    lines = ["Tsai model camera", "left", "1280 1024", "49 79 528", "0.1 3.2 3.1", f"{focal}", "-63 155"]
    (folder / "left").write_text("\n".join([*lines, *map(words, WARP)]))
    return folder / "left"


@pytest.mark.parametrize("focal", [6000, -6000])
def test_myptv(tmp_path, focal):
    (camera,) = converted(write_myptv(tmp_path, focal))
    x, y = (pixels := camera.project(POINTS)).T
    own = (
        np.column_stack([x - 640 + 63, y - 512 - 155, 0 * x + focal]) + (WARP @ [x, y, x * x, y * y, x * y]).T
    )
    turns = [Rotation.from_rotvec(vector).as_matrix() for vector in np.diag([0.1, 3.2, 3.1])]
    assert np.abs(np.cross(own @ turns[0] @ turns[1] @ turns[2] / focal, POINTS - [49, 79, 528])).max() < 1e-8
    assert_sees(camera, pixels)


def test_soloff_s_polynomials_are_fitted(tmp_path):
    X, Y, Z = (points := np.random.default_rng(1).uniform(0, 100, (300, 3))).T
    square = [X * X, Y * Y]
    proptv = [X**0, X, Y, Z, *square, X * Y, X * Z, Y * Z, X**3, Y**3, X * X * Y, X * Y * Y, X * Y * Z]
    proptv += [X * X * Z, Y * Y * Z, Z * Z, X * Z * Z, Y * Z * Z]
    myptv = [X**0, X, Y, Z, *square, Z * Z, X * Y, Y * Z, Z * X, X * Y * Z, X * Y * Y, X * Z * Z, Y * X * X]
    myptv += [Y * Z * Z, Z * X * X, Z * Y * Y, X**3, Y**3]
    a, b = (
        np.linalg.lstsq(np.transpose(t), CAMERAS[1].project(points), rcond=None)[0] for t in (proptv, myptv)
    )
    (folder := tmp_path / "calibration" / "c0").mkdir(parents=True)
    for axis, terms in zip("xy", a.T, strict=True):
        np.savetxt(folder / f"soloff_c0{axis}.txt", terms)
    rows = [f"A {i} {j} \t {value} " for (i, j), value in np.ndenumerate(b)]
    (tmp_path / "cam").write_text("\n".join(["extendedZolof model camera", "cam", "O 0 \t 1.0", *rows]))
    for source in (folder.parent, tmp_path / "cam"):
        (camera,) = converted(source, volume="0,100,0,100,0,100")
        assert camera.project(POINTS) == pytest.approx(CAMERAS[1].project(POINTS), abs=0.1)
        with pytest.raises(PathlineError, match="--volume"):
            converted(source)


def test_no_distortion_is_dropped_in_silence(tmp_path, caplog):
    def lens(text):
        (tmp_path / "c.yml").write_text(POSE + text)
        return converted(tmp_path / "c.yml")[0].lens

    assert lens(f"dist_coefs: {TERMS}\nworking_distance: 300").distortion.tolist() == TERMS
    assert lens(f"distortion_model: equidistant\nD: {TERMS[:4]}").fisheye
    assert "no distortion" not in caplog.text
    assert not lens(f"warping: {TERMS}").distortion.any() and "names no distortion" in caplog.text
    for text in ("k1: -0.3", "radial_distortion: [-0.3, 0.1]", f"distortion_model: omni\nD: {TERMS[:4]}"):
        with pytest.raises(PathlineError, match="distortion"):
            lens(text)


def test_damaged_files_give_a_rig_or_one_error(tmp_path):
    rng = np.random.default_rng(0)
    for path in (write(tmp_path) for write in (write_anipose, write_flydra, write_myptv)):
        whole = path.read_bytes()
        for at in rng.integers(len(whole), size=40):
            spoiled = rng.choice([b"", b"-", b"0", b"\xff", b"e99", b"\n", b"["])
            path.write_bytes(whole[:at] + spoiled + whole[at + rng.choice([0, 1, 5, 9999]) :])
            with contextlib.suppress(PathlineError):
                assert converted(path)
    (tmp_path / "cut.mat").write_bytes(write_easywand(tmp_path).read_bytes()[:300])
    with pytest.raises(PathlineError, match="no easyWandData"):
        converted(tmp_path / "cut.mat")
