import numpy as np
import pandas as pd
import pytest
from defusedxml import ElementTree

import pathline
from pathline.formats.output import together


@pytest.fixture
def field():
    table = pd.DataFrame(np.indices((3, 4, 3, 2)).reshape(4, -1).T, columns=["frame", "x", "y", "z"])
    table = table.assign(x=10 + table.x / 2, time_s=table.frame / 4)
    return table.assign(vx=table.x + table.frame, vy=table.y * 1.0, vz=table.z.where(table.z > 0))


TRACKS = pd.DataFrame({"frame": [1, 0, 0, 1, 2], "x": [1.0, 0, 5, 6, 7], "y": 2.0, "particle": list("aabbb")})


def read(path, kind):
    reader = getattr(pytest.importorskip("vtkmodules.vtkIOXML"), f"vtkXML{kind}Reader")()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def series(path):
    return {
        float(e.get("timestep")): path.parent / e.get("file") for e in ElementTree.parse(path).iter("DataSet")
    }


def test_a_series_lists_its_frames_and_replaces_only_its_own(field, tmp_path):
    pathline.write_field(field, tmp_path / "f.vti")
    with together():  # as on the command line
        pathline.write_field(field[field.frame > 0], tmp_path / "f.vti")
    files = series(tmp_path / "f.pvd")
    assert list(files) == [0.25, 0.5]
    assert sorted(files.values()) == sorted((tmp_path / "f_frames").iterdir())
    assert files[0.5].read_bytes() == (tmp_path / "f.vti").read_bytes()
    (tmp_path / "f_frames" / "notes.txt").touch()
    with pytest.raises(pathline.PathlineError, match="in use"):
        pathline.write_field(field, tmp_path / "f.vti")
    with pytest.raises(pathline.PathlineError, match="regular grid"):
        pathline.write_field(field.iloc[1:], tmp_path / "g.vti")


def test_vtk_reads_fields_and_tracks(field, tmp_path):
    pathline.write_field(field.sample(frac=1, random_state=0), tmp_path / "f.vti")
    image = read(tmp_path / "f.vti", "ImageData")
    assert image.GetDimensions() == (4, 3, 2)
    for point in range(24):
        x, y, z = image.GetPoint(point)
        np.testing.assert_equal(image.GetPointData().GetVectors().GetTuple3(point), (x + 1, y, z or np.nan))
    pathline.write_table(TRACKS, tmp_path / "t.vtu")
    lines = read(tmp_path / "t.vtu", "UnstructuredGrid")
    assert [lines.GetCell(k).GetNumberOfPoints() for k in range(2)] == [2, 3]
    assert [lines.GetPoint(k)[0] for k in range(5)] == [0, 1, 5, 6, 7]
    pathline.write_table(TRACKS, tmp_path / "t.pvd")
    assert read(series(tmp_path / "t.pvd")[2], "UnstructuredGrid").GetPoint(0) == (7, 2, 0)


def test_xarray_reads_fields_and_tracks(field, tmp_path):
    xarray = pytest.importorskip("xarray")
    pathline.write_field(field, tmp_path / "f.nc")
    back = xarray.load_dataset(tmp_path / "f.nc").to_dataframe(["frame", "x", "y", "z"]).reset_index()
    pd.testing.assert_frame_equal(back[list(field)], field)
    pathline.write_table(TRACKS, tmp_path / "t.nc")
    assert xarray.load_dataset(tmp_path / "t.nc").to_dataframe().to_dict("list") == TRACKS.to_dict("list")
