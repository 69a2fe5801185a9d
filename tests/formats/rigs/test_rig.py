import contextlib
import json
from pathlib import Path

import numpy as np
import pytest

from pathline import PathlineError
from pathline.formats.rigs.stored import read_rig, rig_content, write_rig
from pathline.pipeline.convert_rig import convert_rig
from pathline.sensors.rig import Rig

STORED = Path(__file__).parents[2] / "stored"
POINTS = np.random.default_rng(0).uniform(-20, 20, (40, 3))
MATRIX = np.array([[1500.0, 0, 630], [0, 1480, 500], [0, 0, 1]])
DISTORTION = np.array(
    [-0.3, 0.2, 0.002, -0.001, 0.05, 0.01, 0.02, 0.01, 1e-3, 2e-3, -1e-3, 1e-3, 0.02, -0.03]
)
RVEC, TVEC = np.array([0.2, -0.4, 0.1]), np.array([3.0, -2, 90])
DLT = np.array(
    [[8, 1, 2, 500, 0.5, -9, 1, 400, 1e-3, 2e-4, 4e-3], [7, 0, -3, 480, 0, 8, 1, 410, -2e-3, 0, 3e-3]]
)
BEARING = {"name": "west", "kind": "bearing", "position": [0, 0]}
CAMERA = {
    "name": "cam",
    "kind": "camera",
    "size": [64, 64],
    "projection": [[9, 0, 3, 0], [0, 9, 3, 0], [0, 0, 1, 50]],
}


def rig(*sensors, **more):
    return {"format": "pathline-rig", "version": 1, "sensors": list(sensors), **more}


def converted(folder, *sources):
    convert_rig(sources, folder / "rig.json")
    return read_rig(folder / "rig.json").sensors


def write_storage(path, **values):
    cv2 = pytest.importorskip("cv2")
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for name, value in values.items():
        storage.write(name, value)
    storage.release()
    return path


def write_openptv(folder):
    files = {
        "parameters/ptv.par": "\n".join(
            [
                "1",
                "img/cam1.0",
                "cal\\cam1.tif",
                *["1", "0", "1", "1280", "1024", ".012", ".011", "0", "1", "1.49", "1.33", "6"],
            ]
        ),
        "parameters/criteria.par": "-40 -20 20 40 -20 20 0 0 0 0 33 0.05",
        "cal/cam1.tif.ori": "120 60 570 -0.12 0.23 0.05 1 0 0 0 1 0 0 0 1 0.2 -0.3 70 5 -8 125",
        "cal/cam1.tif.addpar": "2e-4 -1e-6 1e-8 3e-4 -2e-4 1.01 0.003",
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return [folder / name for name in files]


@pytest.mark.parametrize(("suffix", "count"), [("yml", 5), ("xml", 8), ("json", 14), ("npz", 12)])
def test_opencv_agrees(tmp_path, suffix, count):
    cv2, path = pytest.importorskip("cv2"), tmp_path / f"left.{suffix}"
    values = {"camera_matrix": MATRIX, "dist_coeffs": DISTORTION[:count], "rvec": RVEC, "tvec": TVEC}
    save = np.savez if suffix == "npz" else write_storage
    save(path, **values, image_width=1280, image_height=1024)
    (camera,) = converted(tmp_path, path)
    pixels = cv2.projectPoints(POINTS, RVEC, TVEC, MATRIX, DISTORTION[:count])[0][:, 0]
    assert (camera.name, camera.size) == ("left", (1280, 1024))
    assert camera.project(POINTS) == pytest.approx(pixels, abs=1e-6)
    assert np.abs(camera.rays(pixels, np.zeros(3)).offsets(POINTS)).max() < 1e-6


def test_a_stereo_calibration_gives_two_cameras(tmp_path):
    cv2 = pytest.importorskip("cv2")
    inner = write_storage(
        tmp_path / "intrinsics.yml", M1=MATRIX, D1=np.zeros(5), M2=MATRIX, D2=DISTORTION[:5]
    )
    outer = write_storage(
        tmp_path / "extrinsics.yml", R=cv2.Rodrigues(RVEC)[0], T=TVEC, R1=np.eye(3), R2=np.eye(3)
    )
    first, second = converted(tmp_path, inner, outer)
    assert not first.position.any()
    assert second.project(POINTS) == pytest.approx(
        cv2.projectPoints(POINTS, RVEC, TVEC, MATRIX, DISTORTION[:5])[0][:, 0]
    )


def test_openptv_agrees_with_optv(tmp_path):
    pytest.importorskip("optv")
    from optv import calibration, imgcoord, parameters, transforms

    ptv, _, ori, addpar = write_openptv(tmp_path)
    control, calibrated = parameters.ControlParams(1), calibration.Calibration()
    control.read_control_par(str(ptv))
    calibrated.from_file(bytes(ori), bytes(addpar))
    metric = imgcoord.image_coordinates(POINTS, calibrated, control.get_multimedia_params())
    (camera,) = converted(tmp_path, tmp_path)
    assert camera.project(POINTS) + 0.5 == pytest.approx(
        transforms.convert_arr_metric_to_pixel(metric, control), abs=0.01
    )


@pytest.mark.parametrize(("table", "header"), [(DLT.T, ""), (DLT, ""), (DLT.T, "cam1,cam2")])
def test_dlt_follows_its_equation(tmp_path, table, header):
    np.savetxt(tmp_path / "dlt.csv", table, delimiter=",", header=header, comments="")
    for camera, L in zip(converted(tmp_path, tmp_path / "dlt.csv"), DLT, strict=True):
        expected = np.array([POINTS @ L[:3] + L[3], POINTS @ L[4:7] + L[7]]) / (POINTS @ L[8:] + 1)
        assert camera.project(POINTS) == pytest.approx(expected.T)


def test_the_volume_tells_which_side_of_a_projection_is_the_front():
    flipped = CAMERA | {"projection": (-np.array(CAMERA["projection"])).tolist()}
    cameras = [read_rig(rig(c, volume=[[-20, 20]] * 3)).sensors[0] for c in (CAMERA, flipped)]
    assert cameras[1].project(POINTS) == pytest.approx(cameras[0].project(POINTS))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"sensors": []}, "format"),
        (rig(BEARING, version=4), "version 4"),
        (rig(BEARING, BEARING), "used twice"),
        (rig(BEARING | {"noise": -1}), "noise"),
        (rig(BEARING | {"nois": 1}), "nois"),
        (rig(BEARING, volume=[[1, 0], [0, 1]]), "low to high"),
        (rig(CAMERA | {"projection": [[1, 0, 0, 0]] * 3}), "singular"),
        (rig(CAMERA | {"translation": [0, 0, 0]}), "either projection"),
        (rig(CAMERA | {"picture": "film"}), "region"),
    ],
)
def test_a_bad_rig_is_refused(content, words):
    with pytest.raises(PathlineError, match=words):
        read_rig(content)


def test_damaged_files_give_a_rig_or_one_error(tmp_path):
    rng, (ours, dlt, npz) = (
        np.random.default_rng(0),
        (tmp_path / n for n in ("ours.json", "dlt.csv", "c.npz")),
    )
    ours.write_text(json.dumps(rig(CAMERA, BEARING, volume=[[0, 1]] * 3)))
    np.savetxt(dlt, DLT.T, "%g", ",")
    np.savez(npz, K=MATRIX, rvec=RVEC, tvec=TVEC)
    storages = [
        write_storage(tmp_path / f"c.{s}", K=MATRIX, rvec=RVEC, tvec=TVEC) for s in ("yml", "xml", "json")
    ]
    sources = {path: path for path in [ours, dlt, npz, *storages]} | dict.fromkeys(
        write_openptv(tmp_path), tmp_path
    )
    for path, source in sources.items():
        whole = path.read_bytes()
        for _ in range(40):
            at = rng.integers(len(whole))
            path.write_bytes(
                whole[:at]
                + rng.choice([b"", b"-", b"0", b"\xff", b"e99", b"\n", b"["])
                + whole[at + rng.choice([0, 1, 5, 9999]) :]
            )
            with contextlib.suppress(PathlineError):
                assert (
                    read_rig(path) if path == ours else convert_rig([source], tmp_path / "rig.json")
                ).sensors
        path.write_bytes(whole)


def test_version_2_opens_whole_and_is_written_only_for_a_fisheye(tmp_path):
    stored = read_rig(STORED / "rig-2.json")
    t = np.pi / 4
    radius = t * (1 + 0.1 * t**2 - 0.02 * t**4 + 0.003 * t**6 - 0.0004 * t**8)
    write_rig(stored, tmp_path / "again.json")
    for each in (stored, read_rig(tmp_path / "again.json")):
        assert each.sensors[0].project(np.array([[100.0, 0, 0]]))[0] == pytest.approx(
            [640 + 500 * radius, 480]
        )
    assert rig_content(stored)["version"] == 2
    assert rig_content(Rig(stored.sensors[1:]))["version"] == 1
    with pytest.raises(PathlineError, match='needs "version": 2'):
        read_rig(rig_content(stored) | {"version": 1})
