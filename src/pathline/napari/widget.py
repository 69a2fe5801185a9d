"""The panel: choose a layer, press Track."""

import html
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import napari
import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, FloatSpinBox, ProgressBar, PushButton, TextEdit
from napari.layers import Image, Labels, Layer, Points, Shapes
from napari.utils.notifications import show_warning
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFileDialog

import pathline
from pathline.errors import PathlineError
from pathline.napari.inputs import STARTED, finding, taught_by, tracking
from pathline.napari.results import SPOT_DIAMETER, TABLE, LayerData, layer_of, placement_of
from pathline.napari.task import Task

LOOK_EVERY = 50  # milliseconds
WARNING = "#e3a008"  # amber
ERROR = "#f05252"  # red
KINDS: dict[str, dict[str, Any]] = {
    "automatic": {},
    "bright spots": {"objects": "spots", "dark": False},
    "dark spots": {"objects": "spots", "dark": True},
    "bright bodies": {"objects": "bodies", "dark": False},
    "dark bodies": {"objects": "bodies", "dark": True},
    "circles": {"objects": "circles"},
}
FORMATS = "Tables (*.csv *.parquet *.xlsx *.xml *.geff)"


class TrackPanel(Container):
    """The plug-in's panel. It reads its fields when Track is pressed, so the viewer stays free."""

    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        self._viewer = napari_viewer
        self.task: Task | None = None
        self.source = ComboBox(label="Layer", choices=self._layers(Image, Labels, Points))
        self.examples = ComboBox(choices=self._layers(Points, optional=True))
        self.click = PushButton(text="Click", tooltip="Click the middle of a few things of the wanted kind.")
        self.teaching = ComboBox(choices=self._layers(Points, optional=True))
        self.mark = PushButton(text="Start", tooltip="Mark what is found in this frame; then add and delete.")
        self.region = ComboBox(choices=self._layers(Shapes, optional=True))
        self.draw = PushButton(text="Draw", tooltip="Draw where to look, in any frame.")
        self.kind = ComboBox(label="Objects", choices=list(KINDS))
        self.max_step = FloatSpinBox(label="Max step", max=1e6, step=1, tooltip="In pixels a frame.")
        self.divisions, self.merges = CheckBox(text="Objects divide"), CheckBox(text="Objects merge")
        self.start, self.cancel = PushButton(text="Track"), PushButton(text="Cancel")
        self.save = PushButton(text="Save…", tooltip="Write the selected tracks' whole table.")
        self.bar, self.summary = ProgressBar(), TextEdit()
        super().__init__(
            widgets=[
                self.source,
                _row("Examples", self.examples, self.click),
                _row("Teach", self.teaching, self.mark),
                _row("Region", self.region, self.draw),
                *(self.kind, self.max_step, self.divisions, self.merges),
            ]
        )
        # These take the whole width, with no column of labels.
        self._buttons = _row("", self.start, self.cancel, self.save)
        for wide in (self._buttons, self.bar, self.summary):
            self.native.layout().addWidget(wide.native)
        self.max_step.native.setSpecialValueText("automatic")
        self.summary.read_only = True
        self.summary.native.setPlaceholderText("What is learned and found appears here.")
        self._timer = QTimer(self.native, interval=LOOK_EVERY, timeout=self._look)

        self.start.clicked.connect(self._track)
        self.cancel.clicked.connect(self._cancel)
        self.save.clicked.connect(self._save)
        self.click.clicked.connect(self._add_examples)
        self.mark.clicked.connect(self._start_teaching)
        self.draw.clicked.connect(self._add_region)
        self.source.changed.connect(self._refresh)
        self._refresh()

    def _layers(self, *kinds: type[Layer], optional: bool = False) -> Callable[[Any], list[tuple[str, Any]]]:
        """Make the function that lists a box's choices, which napari calls whenever its layers change."""
        none: list[tuple[str, Any]] = [("none", False)] if optional else []
        return lambda _: none + [(one.name, one) for one in self._viewer.layers if isinstance(one, kinds)]

    def _refresh(self) -> None:
        layer, busy = self.source.value, self.task is not None
        for widget in (self.examples, self.click, self.teaching, self.kind):
            widget.enabled = isinstance(layer, Image)
        self.mark.enabled = isinstance(layer, Image) and not busy
        self.draw.enabled = layer is not None
        self.start.enabled = layer is not None and not busy
        self.save.enabled = not busy
        self.cancel.enabled = self.bar.visible = busy

    def _add_examples(self) -> None:
        layer = self.source.value
        style = {"symbol": "cross", "face_color": "#30d158", "border_width": 0}
        points = self._viewer.add_points(name="examples", ndim=layer.ndim, **style, **placement_of(layer))
        self.examples.reset_choices()
        self.examples.value, points.mode = points, "add"

    def _add_region(self) -> None:
        """Add a layer to draw a region in. It has two axes, so that the region shows in every frame."""
        layer = self.source.value
        style = {"face_color": "transparent", "edge_color": "#30d158"}
        place = {name: getattr(layer, name)[-2:] for name in ("scale", "translate", "units")}
        shapes = self._viewer.add_shapes(name="region", ndim=2, **style, **place)
        self.region.reset_choices()
        self.region.value, shapes.mode = shapes, "add_rectangle"

    def _start_teaching(self) -> None:
        self.summary.native.clear()
        layer = self.source.value
        frame = round(layer.world_to_data(self._viewer.dims.point)[0])
        given = self.examples.value or None, self.region.value or None
        try:
            find = finding(layer, *given, frame, **KINDS[self.kind.value])
        except PathlineError as error:
            self._say(str(error), ERROR)
            return
        self._begin(find, "Finding", partial(self._mark_found, layer, frame))

    def _mark_found(self, layer: Image, frame: int, found: np.ndarray) -> None:
        """Put what was found into the teaching layer, in place of what that had in this frame."""
        points = self.teaching.value
        if not points or STARTED not in points.metadata or points.ndim != layer.ndim:
            style = {"face_color": "transparent", "border_color": "#30d158", "size": SPOT_DIAMETER}
            points = self._viewer.add_points(name="teach", ndim=layer.ndim, **style, **placement_of(layer))
            points.metadata[STARTED] = set()
            self.teaching.reset_choices()
        points.data = np.concatenate([points.data[np.rint(points.data[:, 0]) != frame], found])
        points.metadata[STARTED].add(frame)
        self.teaching.value, points.mode = points, "add"
        self._say(
            f"Frame {frame}: {len(found):,} found. Add what is missed, delete what is wrong, and press Track."
        )

    def _track(self) -> None:
        self.summary.native.clear()
        layer, examples = self.source.value, None
        options = {"divisions": self.divisions.value, "merges": self.merges.value}
        options["max_step"] = self.max_step.value or None
        teaching = self.teaching.value if isinstance(layer, Image) else None
        if isinstance(layer, Image) and not teaching:
            options, examples = options | KINDS[self.kind.value], self.examples.value or None
        frame = round(layer.world_to_data(self._viewer.dims.point)[0])
        try:
            if teaching:
                options["teach"] = taught_by(teaching, layer)
            verb = tracking(layer, examples, self.region.value or None, frame, **options)
        except PathlineError as error:
            self._say(str(error), ERROR)
            return
        name, depth = f"{layer.name} tracks", layer.ndim == 4
        show = partial(self._show, placement=placement_of(layer))
        self._begin(lambda: layer_of(verb(), name, depth), "Learning", show)

    def _show(self, result: LayerData, placement: dict[str, Any]) -> None:
        data, settings, kind = result
        if len(data):
            self._viewer.add_layer(Layer.create(data, settings | placement, kind))
        else:
            self._say("No tracks were found, so no layer was added.", WARNING)

    def _save(self) -> None:
        layers = [self._viewer.layers.selection.active, *reversed(self._viewer.layers)]
        layer = next((one for one in layers if one is not None and TABLE in one.metadata), None)
        if layer is None:
            self._say("There are no tracks to save; press Track first.", ERROR)
        elif path := QFileDialog.getSaveFileName(self.native, f"Save {layer.name}", "tracks.csv", FORMATS)[0]:
            table, done = layer.metadata[TABLE], f"Saved {layer.name} as {path}."
            self._begin(lambda: pathline.write_table(table, path), "Saving", lambda _: self._say(done))
            self.cancel.enabled = False  # a file is written whole

    def _begin(self, work: Callable[[], Any], label: str, then: Callable[[Any], None]) -> None:
        self.task, self._then = Task(work, label), then
        self._closing = self.native.destroyed.connect(partial(Task.cancel, self.task))
        self._refresh()
        self._timer.start()

    def _cancel(self) -> None:
        if self.task:
            self.task.cancel()
            self.cancel.enabled = False

    def _look(self) -> None:
        """Show the task's progress and new lines, and its outcome once it has one."""
        if (task := self.task) is None:
            return
        ended = task.outcome.done()  # asked first, so that no line comes after the last look
        while task.lines:
            line = task.lines.popleft()
            if line.levelno >= logging.WARNING:
                self._say(f"Warning: {line.getMessage()}", WARNING)
                show_warning(line.getMessage())
            else:
                self._say(line.getMessage())
        label, done, total = task.progress
        bar = self.bar.native
        bar.setRange(0, max(total, 1))
        bar.setValue(done if total else 0)
        bar.setFormat("Cancelling…" if task.cancelled else f"{label} %p%" if total else f"{label}…")
        if ended:
            self._end(task)

    def _end(self, task: Task) -> None:
        self._timer.stop()
        self.native.destroyed.disconnect(self._closing)
        self.task = None
        self._refresh()
        error = task.outcome.exception()
        if task.cancelled:
            self._say("Cancelled.")
        elif isinstance(error, PathlineError):
            self._say(str(error), ERROR)
        else:
            self._then(task.outcome.result())  # any other error is a fault, for napari's traceback window

    def _say(self, text: str, colour: str = "") -> None:
        style = f' style="color: {colour}"' * bool(colour)
        for line in text.splitlines():
            self.summary.native.append(f"<span{style}>{html.escape(line)}</span>")


def _row(label: str, *widgets: Any) -> Container:
    row = Container(widgets=widgets, layout="horizontal", labels=False, label=label)
    row.margins = (0, 0, 0, 0)
    return row
