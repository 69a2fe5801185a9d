"""A motion model as users hold it: what it says in words, and its file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.formats.models import read_model, write_model
from pathline.linking import (
    Appearance,
    FlowModel,
    Limits,
    Model,
    Motion,
    Rates,
    ResidualLaw,
)
from pathline.pipeline.linking.spots import Schema, check_schema, limits_of, schema_of


@dataclass(frozen=True, repr=False, eq=False)
class MotionModel:
    """What `learn` returns and `link(model=...)` takes. Only `summary` and `save` are public."""

    _schema: Schema
    _model: Model
    _law: ResidualLaw | None = None

    def summary(self) -> dict[str, Any]:
        """The main settings, as plain numbers and words. Lengths are in the table's units, per frame."""
        model, (axes, features, stride) = self._model, self._schema
        motion, rates, guidance = model.motion, model.rates, model.guidance

        def by_axis(values: np.ndarray) -> dict[str, float]:
            return {axis: float(f"{value:.3g}") for axis, value in zip(axes, values, strict=True)}

        usual = motion.share[:-1] / motion.share[:-1].sum() if len(motion.share) > 1 else motion.share
        return {
            "motion": model.kind,
            "drift": by_axis(motion.drift / stride),
            "surprise": by_axis(np.sqrt(usual @ motion.process[: len(usual)])),
            "noise": by_axis(np.sqrt(usual @ motion.noise[: len(usual)])),
            "missed": round(float(1 - rates.gaps[0]), 4),
            "births": round(rates.birth, 4),
            "clutter": round(rates.clutter, 4),
            "uses_neighbours": guidance is not None,
            "uses_picture_shifts": model.shaken,
            "uses_looks": list(features) if model.appearance else [],
        }

    def save(self, path: str | Path) -> None:
        """Write the model as JSON."""
        write_model(_plain({**self._schema._asdict(), **vars(self._model), "law": self._law}), path)

    def __repr__(self) -> str:
        s = self.summary()
        drift, process, noise = (
            ", ".join(f"{v:g}" for v in s[k].values()) for k in ("drift", "surprise", "noise")
        )
        uses = ["neighbours' steps"] * s["uses_neighbours"] + ["picture shifts"] * s["uses_picture_shifts"]
        uses += s["uses_looks"]
        return (
            f"Motion: {s['motion']}; in {', '.join(s['drift'])}: "
            f"drift {drift}; process noise {process}; measurement noise {noise}.\n"
            f"Each frame: {s['missed']:.1%} missed, {s['births']:.1%} births, {s['clutter']:.1%} clutter."
            + (f" Also used: {', '.join(uses)}." if uses else "")
        )


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _arrays(kind: Any, fields: dict[str, Any] | None) -> Any:
    return fields and kind(**{k: np.array(v, float) if isinstance(v, list) else v for k, v in fields.items()})


def load_model(source: "MotionModel | str | Path") -> MotionModel:
    """The model itself, or the one in a file."""
    if isinstance(source, MotionModel):
        return source
    f = read_model(source)
    guidance = f["guidance"] and FlowModel(
        _arrays(Motion, f["guidance"]["motion"]), f["guidance"]["neighbours"]
    )
    motion, rates = _arrays(Motion, f["motion"]), _arrays(Rates, f["rates"])
    model = Model(f["kind"], motion, rates, f["shaken"], _arrays(Appearance, f["appearance"]), guidance)
    schema = Schema(tuple(f["axes"]), tuple(f["features"]), f["stride"])
    return MotionModel(schema, model, _arrays(ResidualLaw, f["law"]))


class LinkOptions(NamedTuple):
    """The options that `link` and `track` share."""

    model: MotionModel | str | Path | None = None
    corrections: str | Path | None = None
    max_step: float | None = None
    max_gap: int | None = None

    def checked(self) -> "LinkOptions":
        """The same with the model loaded. Mistakes that need no spots to be seen are refused now."""
        limits_of(self.max_step, self.max_gap, 1)
        return self if self.model is None else self._replace(model=load_model(self.model))


def terms_for(
    table: pd.DataFrame, model: MotionModel | str | Path | None, max_step: float | None, max_gap: int | None
) -> tuple[MotionModel | None, Schema, Limits]:
    """The user's model and limits, checked against the table, and the columns to link on."""
    given = None if model is None else load_model(model)
    if given:
        check_schema(table, given._schema)
    schema = given._schema if given else schema_of(table)
    return given, schema, limits_of(max_step, max_gap, schema.stride)
