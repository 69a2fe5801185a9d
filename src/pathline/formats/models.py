"""Reads and writes model files: JSON, checked on load. The fields are described in docs/linking.md."""

import base64
import io
import json
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from pathline.errors import PathlineError
from pathline.formats.output import replacing

Share = Annotated[float, Field(ge=0, le=1)]
Rate = Annotated[float, Field(gt=0, lt=1)]
Variance = Annotated[float, Field(gt=1e-100, lt=1e100)]
Weight = Annotated[float, Field(ge=-2, le=2)]


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    def check(self, **shapes: tuple[int, ...]) -> None:
        for name, shape in shapes.items():
            if np.array(getattr(self, name), object).shape != shape:
                raise ValueError(f"{name} should have the shape {shape}")


class _Motion(_Part):
    persistence: Annotated[list[Share], Field(min_length=1, max_length=8)]
    acceleration_gain: list[Share]
    flow_gain: list[Weight]
    flow_change_gain: list[Weight]
    process: list[list[Variance]]
    noise: list[list[Variance]]
    transition: list[list[Share]]
    share: list[Share]
    drift: list[float]
    initial_velocity: list[list[Variance]]
    initial_acceleration: list[Variance]
    initial_flow_gain: Weight
    error_weight: Share
    tail: Share = 0.0

    def check_axes(self, axes: int) -> None:
        modes = len(self.persistence)
        self.check(acceleration_gain=(modes,), flow_gain=(modes,), flow_change_gain=(modes,))
        self.check(share=(modes,), transition=(modes, modes))
        self.check(process=(modes, axes), noise=(modes, axes))
        self.check(drift=(axes,), initial_velocity=(modes, axes), initial_acceleration=(axes,))
        if not np.allclose(np.sum([*self.transition, self.share], axis=1), 1, atol=1e-3):
            raise ValueError("share, and each row of transition, should sum to 1")


class _Rates(_Part):
    birth: Rate
    death: Rate
    clutter: Rate
    gaps: Annotated[list[Annotated[float, Field(gt=0, le=1)]], Field(min_length=1, max_length=201)]
    evidence: tuple[float, float]


class _Appearance(_Part):
    projection: list[list[float]]
    correlation: list[Weight]
    scale: list[Variance]


class _StepMixture(_Part):
    share: Annotated[list[Share], Field(min_length=1, max_length=64)]
    mean: list[list[float]]
    variance: list[list[Variance]]

    def check_axes(self, axes: int) -> None:
        self.check(mean=(len(self.share), axes), variance=(len(self.share), axes))
        if sum(self.share) > 1:
            raise ValueError("the shares of first_steps should sum to 1 at most")


class _Replacement(_Part):
    step_variance: list[Variance]
    vacancy_variance: list[Variance]
    shares: list[list[Rate]]


class _Guidance(_Part):
    motion: _Motion
    neighbours: Annotated[int, Field(ge=1, le=64)]
    first_steps: _StepMixture | None = None


class _Law(_Part):
    speed_limit: Variance
    bin_width: list[Variance]
    joint: list[list[list[Share]]]


class _File(_Part):
    format: Literal["pathline-model"]
    version: Literal[3]
    axes: Annotated[list[Literal["x", "y", "z"]], Field(min_length=1, max_length=3)]
    features: list[str]
    stride: Annotated[int | float, Field(ge=1, lt=2**62)]
    kind: Literal["brownian", "steady", "accelerating", "switching"]
    motion: _Motion
    rates: _Rates
    shaken: bool
    appearance: _Appearance | None
    guidance: _Guidance | None
    law: _Law | None
    # Version 1 has none of these.
    first_steps: _StepMixture | None = None
    replacement: _Replacement | None = None
    warped: bool = False
    repeats: bool = False
    timed: bool = True
    plausibility: Share = 1.0
    detector: dict[str, Any] | None = None  # each kind of detector checks its own fields

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        axes = len(set(self.axes))
        self.check(axes=(axes,))
        self.motion.check_axes(axes)
        if self.guidance:
            self.guidance.motion.check_axes(axes)
        for law in (self, self.guidance):
            if law is not None and law.first_steps:
                law.first_steps.check_axes(axes)
        if self.replacement:
            self.replacement.check(step_variance=(axes,), vacancy_variance=(axes,), shares=(2, 3))
        if self.appearance:
            count = len(self.appearance.correlation)
            self.appearance.check(projection=(len(self.features), count), scale=(count,))
        if self.law:
            self.law.check(bin_width=(axes,), joint=(axes, 21, 21))
        return self


def migrated(file: Any) -> Any:
    """Bring the contents of a file of version 1 or 2 up to version 3, which renamed some fields."""
    renamed = {
        "carry": "acceleration_gain",
        "follow": "flow_gain",
        "sway": "flow_change_gain",
        "first_step": "initial_velocity",
        "first_change": "initial_acceleration",
        "first_follow": "initial_flow_gain",
        "trust": "error_weight",
        "blend": "projection",
        "likeness": "correlation",
        "scatter": "scale",
        "looks": "features",
    }

    def part(value: Any) -> Any:
        return {renamed.get(k, k): part(v) for k, v in value.items()} if isinstance(value, dict) else value

    return part(file) | {"version": 3} if isinstance(file, dict) and file.get("version") in (1, 2) else file


def read_model(path: str | Path) -> dict[str, Any]:
    """Read the file's fields, as plain lists and numbers."""
    try:
        fields = _File.model_validate(migrated(json.loads(Path(path).read_bytes()))).model_dump()
        return fields | {"detector": _unpacked(fields["detector"])}
    except OSError as error:
        raise PathlineError(f"{path} cannot be read: {error.strerror}.") from error
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc'])) or 'the file'}: {first['msg']}"
    except (ValueError, TypeError, EOFError, RecursionError):
        cause = "it is not JSON, or an array in it is damaged"
    raise PathlineError(
        f"{path} is not a motion model that this pathline reads ({cause}); make one with `pathline learn`."
    )


def write_model(fields: dict[str, Any], path: str | Path) -> None:
    """Write the fields that `read_model` gives back."""
    fields = fields | {"detector": _packed(fields.get("detector"))}
    text = _File(format="pathline-model", version=3, **fields).model_dump_json(indent=1)
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def _packed(value: Any) -> Any:
    """Replace each array by {"npy": its .npy file in base64}. So too NaN and infinity, which JSON lacks."""
    if isinstance(value, np.ndarray) or (isinstance(value, float | np.floating) and not np.isfinite(value)):
        np.save(file := io.BytesIO(), value, allow_pickle=False)
        return {"npy": base64.b64encode(file.getvalue()).decode()}
    if isinstance(value, dict):
        return {name: _packed(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_packed, value))
    return value.item() if isinstance(value, np.generic) else value


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict) and list(value) == ["npy"]:
        array = np.lib.format.read_array(io.BytesIO(base64.b64decode(value["npy"])), allow_pickle=False)
        return array if array.ndim else array.item()
    if isinstance(value, dict):
        return {name: _unpacked(part) for name, part in value.items()}
    return list(map(_unpacked, value)) if isinstance(value, list) else value
