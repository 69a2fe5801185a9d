"""The rig file: JSON that describes the sensors and the volume they watch."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from scipy.spatial.transform import Rotation

from pathline.errors import PathlineError
from pathline.formats.output import replacing
from pathline.formats.rigs.text import read_text
from pathline.sensors.bearing import Bearing
from pathline.sensors.camera import Camera, split_projection
from pathline.sensors.lens import FISHEYE_COEFFICIENTS, Lens
from pathline.sensors.rig import Rig, Sensor
from pathline.sensors.walls import Cylinder, Flat, Wall

FORMAT = "pathline-rig"
VERSION = 3
SINCE_VERSION = {"fisheye": 2, "stretch": 2, "warp": 2, "y_up": 3}  # a rig with none of them is version 1
LARGEST = 1e15  # beyond any length in any unit, and its square still fits a float
WORST_CONDITION = 1e12
ROTATION_TOLERANCE = 1e-3  # a matrix typed with four decimals passes
DISTORTION_LENGTHS = (0, 4, 5, 8, 12, 14)  # those of OpenCV

RigSource = str | Path | Mapping[str, Any] | Rig
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Positive = Annotated[float, Field(ge=1 / LARGEST, le=LARGEST)]
Pixels = Annotated[int, Field(gt=0, le=LARGEST)]
Name = Annotated[str, Field(min_length=1)]
Two = tuple[Number, Number]
Three = tuple[Number, Number, Number]
Four = tuple[Number, Number, Number, Number]
Five = tuple[Number, Number, Number, Number, Number]


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


class _Flat(_Entry):
    shape: Literal["flat"]
    point: Three
    normal: Three
    index: Positive


class _Cylinder(_Entry):
    shape: Literal["cylinder"]
    point: Three
    axis: Three
    radius: Positive
    index: Positive


class _Camera(_Entry):
    name: Name
    kind: Literal["camera"]
    size: tuple[Pixels, Pixels] | None = None
    projection: tuple[Four, Four, Four] | None = None
    matrix: tuple[Three, Three, Three] | None = None
    rotation: Three | tuple[Three, Three, Three] | None = None
    translation: Three | None = None
    distortion: list[Number] = []
    fisheye: bool = False
    decentre: Two = (0, 0)
    stretch: tuple[Two, Two] | None = None
    warp: tuple[Five, Five] | None = None
    index: Positive = 1
    walls: list[Annotated[_Flat | _Cylinder, Field(discriminator="shape")]] = []
    picture: Name | None = None
    region: tuple[Two, Two] | None = None
    y_up: bool = False
    noise: Positive | None = None


class _Bearing(_Entry):
    name: Name
    kind: Literal["bearing"]
    position: Annotated[list[Number], Field(min_length=2, max_length=3)] | None = None
    bias: Two = (0, 0)
    noise: Positive | None = None


class _Rig(_Entry):
    format: Literal["pathline-rig"]
    version: Literal[1, 2, 3]
    volume: Annotated[list[Two], Field(min_length=2, max_length=3)] | None = None
    sensors: Annotated[list[Annotated[_Camera | _Bearing, Field(discriminator="kind")]], Field(min_length=1)]


def read_rig(source: RigSource) -> Rig:
    """Read the rig in a file, or in a dict laid out like the file."""
    if isinstance(source, Rig):
        return source
    if isinstance(source, Mapping):
        return checked_rig(source, "The rig")
    try:
        return checked_rig(json.loads(read_text(Path(source))), str(source))
    except (ValueError, RecursionError) as error:
        raise PathlineError(
            f"{source} is not valid JSON ({error}); correct it, or make a rig with `pathline convert`."
        ) from error


def checked_rig(content: Any, name: str) -> Rig:
    """Build the rig that the plain data describe; `name` begins any complaint."""
    if not isinstance(content, Mapping) or content.get("format") != FORMAT:
        raise PathlineError(
            f'{name} lacks "format": "{FORMAT}"; give a rig, or make one with `pathline convert`.'
        )
    if content.get("version") not in range(1, VERSION + 1):
        raise PathlineError(
            f"{name} is of version {content.get('version')!r}; this pathline reads versions 1 to {VERSION}."
        )
    try:
        return _build(_Rig.model_validate(content))
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(str(part) for part in first["loc"] if "[" not in str(part))
        raise PathlineError(f"{name}, at {where}: {first['msg']}; correct that entry.") from error
    except ValueError as error:
        raise PathlineError(f"{name}: {error}.") from error


def _build(entry: _Rig) -> Rig:
    volume = None if entry.volume is None else np.array(entry.volume)
    if volume is not None and len(volume) == 3 and volume[2, 0] == volume[2, 1]:
        volume = volume[:2]
    if volume is not None and (volume[:, 0] >= volume[:, 1]).any():
        raise ValueError("each range of the volume must go from low to high")
    names = [sensor.name for sensor in entry.sensors]
    sensors: list[Sensor] = []
    for sensor in entry.sensors:
        try:
            if names.count(sensor.name) > 1 or getattr(sensor, "picture", None) in names:
                raise ValueError("its name or its picture's is used twice; give each its own")
            for key, version in SINCE_VERSION.items():
                if entry.version < version and getattr(sensor, key, None):
                    raise ValueError(f'{key} needs "version": {version}; change the version')
            sensors.append(_camera(sensor, volume) if isinstance(sensor, _Camera) else _bearing(sensor))
        except ValueError as error:
            raise ValueError(f"sensor {sensor.name}: {error}") from error
    return Rig(tuple(sensors), volume)


def _bearing(entry: _Bearing) -> Bearing:
    position = None if entry.position is None else np.array([*entry.position, 0.0][:3])
    return Bearing(entry.name, position, entry.noise, np.array(entry.bias, float))


def _camera(entry: _Camera, volume: np.ndarray | None) -> Camera:
    if volume is not None and len(volume) < 3:
        raise ValueError("a camera needs a volume with ranges for x, y and z")
    if entry.fisheye and len(entry.distortion) not in (0, FISHEYE_COEFFICIENTS):
        raise ValueError("give the 4 distortion coefficients of OpenCV's fisheye model")
    if len(entry.distortion) not in DISTORTION_LENGTHS:
        raise ValueError("give 4, 5, 8, 12 or 14 distortion coefficients, in OpenCV's order")
    if entry.y_up and (entry.warp or entry.region):
        raise ValueError("y_up cannot go with a warp or a region; count their rows from the top")
    region = None if entry.region is None else np.array(entry.region)
    if (entry.picture and region is None) or (region is not None and (region[:, 0] >= region[:, 1]).any()):
        raise ValueError("give its region of the picture as [[x from, x to], [y from, y to]]")
    parts = [part is not None for part in (entry.matrix, entry.rotation, entry.translation)]
    if entry.projection is not None and not any(parts):
        lens, rotation, position = _from_projection(np.array(entry.projection), volume)
    elif entry.projection is None and all(parts):
        lens, rotation = Lens(_invertible(np.array(entry.matrix))), _rotation(np.array(entry.rotation))
        position = -rotation.T @ np.array(entry.translation)
    else:
        raise ValueError("give either projection, or all of matrix, rotation and translation")
    stretch = None if entry.stretch is None else _invertible(np.array(entry.stretch, float))
    lens = Lens(
        lens.matrix,
        np.array(entry.distortion, float),
        np.array(entry.decentre, float),
        entry.fisheye,
        stretch,
        None if entry.warp is None else np.array(entry.warp, float),
    )
    walls = tuple(map(_wall, entry.walls))
    return Camera(
        entry.name,
        entry.size,
        lens,
        rotation,
        position,
        walls,
        entry.index,
        entry.noise,
        entry.picture,
        region,
        entry.y_up,
    )


def _invertible(matrix: np.ndarray) -> np.ndarray:
    sizes = np.linalg.svd(matrix, compute_uv=False)
    if not sizes[-1] * WORST_CONDITION > sizes[0] > 1 / LARGEST:
        raise ValueError("its matrix is singular, so it has no centre; give a perspective camera")
    return matrix


def _from_projection(matrix: np.ndarray, volume: np.ndarray | None) -> tuple[Lens, np.ndarray, np.ndarray]:
    """Split a projection. A matrix and its negative project alike, so the volume tells the front."""
    _invertible(matrix[:, :3])
    if volume is not None and matrix[2] @ np.append(volume.mean(axis=1), 1) < 0:
        matrix = -matrix
    return split_projection(matrix)


def _rotation(given: np.ndarray) -> np.ndarray:
    if given.ndim == 1:
        return Rotation.from_rotvec(given).as_matrix()
    if np.abs(given @ given.T - np.eye(3)).max() > ROTATION_TOLERANCE or np.linalg.det(given) < 0:
        raise ValueError("its rotation matrix is not a rotation; check its rows")
    return Rotation.from_matrix(given).as_matrix()


def _wall(entry: _Flat | _Cylinder) -> Wall:
    direction = np.array(entry.normal if isinstance(entry, _Flat) else entry.axis)
    if np.abs(direction).max() < 1 / LARGEST:
        raise ValueError("the normal or axis of a wall is zero; give its direction")
    if isinstance(entry, _Flat):
        return Flat(np.array(entry.point), direction, entry.index)
    return Cylinder(np.array(entry.point), direction, entry.radius, entry.index)


def rig_content(rig: Rig) -> dict[str, Any]:
    """Return the rig as plain data, laid out like the file, in the lowest version that can hold it."""
    sensors = [_given(_fields(sensor)) for sensor in rig.sensors]
    version = max(SINCE_VERSION.get(key, 1) for sensor in sensors for key in sensor)
    content = _given({"format": FORMAT, "version": version, "volume": rig.volume, "sensors": sensors})
    return json.loads(json.dumps(content, default=lambda array: array.tolist()))


def write_rig(rig: Rig, path: str | Path) -> None:
    """Save the rig, with a line for each entry of each sensor."""
    content = rig_content(rig)
    sensors = ",\n".join("  {" + ",\n   ".join(_lines(sensor)) + "}" for sensor in content.pop("sensors"))
    with replacing(path) as temporary:
        temporary.write_text(
            "{" + ",\n ".join([*_lines(content), f'"sensors": [\n{sensors}]']) + "}\n", "utf-8"
        )


def _given(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


def _lines(fields: dict[str, Any]) -> list[str]:
    return [f'"{key}": {json.dumps(value)}' for key, value in fields.items()]


def _fields(sensor: Sensor) -> dict[str, Any]:
    if isinstance(sensor, Bearing):
        place = {"position": sensor.position, "bias": sensor.bias if sensor.bias.any() else None}
        return {"name": sensor.name, "kind": "bearing", **place, "noise": sensor.noise}
    lens = sensor.lens
    return {
        "name": sensor.name,
        "kind": "camera",
        "size": sensor.size,
        "matrix": lens.matrix,
        "distortion": lens.distortion if lens.distortion.any() else None,
        "fisheye": lens.fisheye or None,
        "decentre": lens.decentre if lens.decentre.any() else None,
        "stretch": lens.stretch,
        "warp": lens.warp,
        "rotation": Rotation.from_matrix(sensor.rotation).as_rotvec(),
        "translation": -sensor.rotation @ sensor.position,
        "index": None if sensor.index == 1 else sensor.index,
        "walls": [{"shape": type(wall).__name__.lower(), **vars(wall)} for wall in sensor.walls] or None,
        "picture": sensor.picture,
        "region": sensor.region,
        "y_up": sensor.y_up or None,
        "noise": sensor.noise,
    }


def checked_volume(given: Any) -> np.ndarray | None:
    """Build a volume (3, 2) from six numbers, which may be nested or in a text with commas."""
    if given is None:
        return None
    try:
        volume = np.array(given.split(",") if isinstance(given, str) else given, float).reshape(3, 2)
    except (TypeError, ValueError):
        volume = np.zeros((3, 2))
    if not ((volume[:, 0] < volume[:, 1]).all() and (np.abs(volume) <= LARGEST).all()):
        raise PathlineError(
            f"{given} is no volume; give x, y and z from low to high, like --volume=-40,40,0,50,-20,20."
        )
    return volume
