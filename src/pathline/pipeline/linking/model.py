"""A motion model as users hold it: what it says in words, and its file."""

from dataclasses import dataclass, fields, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pathline.feedback import log
from pathline.formats.corrections import read_corrections
from pathline.formats.models import read_model, write_model
from pathline.linking import (
    Appearance,
    FlowModel,
    Limits,
    Model,
    Motion,
    Rates,
    Replacement,
    ResidualLaw,
    Schema,
    StepMixture,
    limits_of,
)
from pathline.pipeline.linking.spots import schema_of, schema_under


@dataclass(frozen=True, repr=False, eq=False)
class MotionModel:
    """What `learn` returns and `link(model=...)` takes. Only `summary` and `save` are public."""

    _schema: Schema
    _model: Model
    _law: ResidualLaw | None = None
    _detector: dict[str, Any] | None = None  # as `detection.stored` gives it

    def summary(self) -> dict[str, Any]:
        """Return the main settings, as plain numbers and words. Lengths are in the table's units, per frame.

        Returns
        -------
        dict
            The kind of `motion`. By axis: the `drift`, and the standard deviations of the process noise
            (`surprise`) and of the measurements (`noise`). The shares `missed`, `births` and `clutter`; the
            `longest_gap`, in frames; and under `uses_...`, what else guides the links.
        """
        model, (axes, features, stride, *_) = self._model, self._schema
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
            "uses_looks": list(compress(features, model.appearance.used)) if model.appearance else [],
            "uses_picture_warps": model.warped,
            "longest_gap": round(len(rates.gaps) * stride) - 1,
        }

    def save(self, path: str | Path) -> None:
        """Write the model as JSON.

        Parameters
        ----------
        path : str or Path
            The file, which `link` and `track` take as `model`.
        """
        schema, model = self._schema, self._model
        about = {"axes": schema.axes, "features": schema.features, "stride": schema.stride, "law": self._law}
        write_model(_plain(about | vars(model)) | {"detector": self._detector}, path)

    def __repr__(self) -> str:
        s = self.summary()
        drift, process, noise = (
            ", ".join(f"{v:g}" for v in s[k].values()) for k in ("drift", "surprise", "noise")
        )
        uses = ["neighbours' steps"] * s["uses_neighbours"] + ["picture shifts"] * s["uses_picture_shifts"]
        uses += ["picture stretches and turns"] * s["uses_picture_warps"] + s["uses_looks"]
        return (
            f"Motion: {s['motion']}; in {', '.join(s['drift'])}: "
            f"drift {drift}; process noise {process}; measurement noise {noise}.\n"
            f"Each frame: {s['missed']:.1%} missed, {s['births']:.1%} births, {s['clutter']:.1%} clutter."
            + (f" Also used: {', '.join(uses)}." if uses else "")
        )


def with_used_features(schema: Schema, model: Model) -> tuple[Schema, Model]:
    """Drop the features that say nothing from both, so that other tables need not have them."""
    if (law := model.appearance) is None:
        return schema._replace(features=()), model
    schema = schema._replace(features=tuple(compress(schema.features, law.used)))
    return schema, replace(model, appearance=law._replace(projection=law.projection[law.used]))


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _arrays(kind: Any, part: dict[str, Any] | None) -> Any:
    return part and kind(**{k: np.array(v, float) if isinstance(v, list) else v for k, v in part.items()})


def load_model(source: "MotionModel | str | Path") -> MotionModel:
    """Return the model itself, or the one in a file."""
    if isinstance(source, MotionModel):
        return source
    f = read_model(source)
    guidance = f["guidance"] and FlowModel(
        _arrays(Motion, f["guidance"]["motion"]),
        f["guidance"]["neighbours"],
        _arrays(StepMixture, f["guidance"]["first_steps"]),
    )
    parts = {
        "motion": Motion,
        "rates": Rates,
        "appearance": Appearance,
        "first_steps": StepMixture,
        "replacement": Replacement,
    }
    settings: dict[str, Any] = {field.name: f[field.name] for field in fields(Model)} | {"guidance": guidance}
    model = Model(**settings | {name: _arrays(kind, f[name]) for name, kind in parts.items()})
    schema = Schema(tuple(f["axes"]), tuple(f["features"]), f["stride"])
    return MotionModel(schema, model, _arrays(ResidualLaw, f["law"]), f["detector"])


@dataclass(frozen=True)
class LinkOptions:
    """The options that `link` and `track` share.

    Parameters
    ----------
    model : MotionModel or path, optional
        From `learn` or `save_model`. Its motion, and its detector if it has one, are not learned anew.
    corrections : path, optional
        A file from the review page. Its corrections are made on the finished tracks.
    max_step : float, optional
        The farthest that an object moves in a frame, in pixels.
    max_gap : int, optional
        The most frames that a track may skip.
    """

    model: MotionModel | str | Path | None = None
    corrections: str | Path | None = None
    max_step: float | None = None
    max_gap: int | None = None

    def checked(self) -> "LinkOptions":
        """Load the model, and refuse now the mistakes that need no spots to be seen."""
        limits_of(self.max_step, self.max_gap, 1)
        if self.corrections is not None:
            read_corrections(self.corrections)
        return self if self.model is None else replace(self, model=load_model(self.model))


def terms_for(
    table: pd.DataFrame, model: MotionModel | str | Path | None, max_step: float | None, max_gap: int | None
) -> tuple[MotionModel | None, Schema, Limits]:
    """Return the user's model and limits, checked against the table, and the columns to link on."""
    given = None if model is None else load_model(model)
    schema = schema_under(given._schema, table) if given else schema_of(table)
    if given and given._model.appearance and (absent := set(schema.features) - set(table.columns)):
        log.warning(
            f"The model uses {', '.join(sorted(absent))}, which the spots lack, so it goes by position alone."
        )
    given = given and replace(given, _schema=schema)
    return given, schema, limits_of(max_step, max_gap, schema.stride)
