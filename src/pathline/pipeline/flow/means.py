"""The mean flow of all frames: on a grid, along some axes only, or by the distance from a pipe's axis."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pathline.analysis.flow.grid import Grid, Pipe, box_of, grid_over, pipe_of, spacing_for
from pathline.analysis.flow.kinematics import Tracers
from pathline.analysis.flow.mean import BinnedSamples, mean_flow
from pathline.errors import PathlineError
from pathline.execution.spool import Buckets
from pathline.feedback import log, progress
from pathline.pipeline.flow.tracers import TracerSource

SAMPLES_A_CELL = 200  # where the spacing is not given
MOST_ALONG = 50  # cells along an axis, likewise
MOST_CELLS = 500_000
SPANS = 10  # of time, whose scatter shows eddies that many tracers share
SHORTEST_SPAN = 3  # frames
PART_ROWS = 250_000  # in memory at a time
SURVEYED_ROWS = 20_000  # that show where the tracers are
SURVEYED_FRAMES = 12, 500  # the fewest and the most that those rows come from


def mean_table(
    source: TracerSource,
    indices: Sequence[int],
    over: str,
    pipe: bool | Sequence[float],
    spacing: float | None,
) -> pd.DataFrame:
    """Return a row for each cell. `pipe` is a point on the axis and its direction, or True to find them."""
    film = source.film
    survey = source.surveyed(int(np.clip(SURVEYED_ROWS // film.counts.mean(), *SURVEYED_FRAMES)))
    axis = None if pipe is False else _axis(source, survey, pipe)
    kept = [k for k, name in enumerate(film.axes) if name not in over]

    def places(tracers: Tracers) -> np.ndarray:
        return axis.frame_at(tracers.position)[0][:, None] if axis else tracers.position[:, kept]

    rows, box = int(film.counts[indices].sum()), box_of([places(tracers) for tracers in survey])
    step = spacing or spacing_for(box, np.clip(rows / SAMPLES_A_CELL, 1, MOST_ALONG ** len(box)))
    grid = grid_over(box * [0, 1] if axis else box, step, MOST_CELLS)
    grid = grid._replace(low=grid.step / 2) if axis else grid
    spans, buckets = SPANS if len(indices) >= SPANS * SHORTEST_SPAN else 1, Buckets()
    for number, tracers in enumerate(progress(source.tracers(indices), "Averaging", len(indices))):
        part = _binned(tracers, grid, places(tracers), axis, number * spans // len(indices), film.rate)
        record = np.column_stack(
            [column.reshape(len(column), int(np.prod(column.shape[1:]))) for column in part[3:]]
        )
        columns = {"particle": part.particle, "span": part.span, "cell": part.cell}
        buckets.add(
            columns | {str(k): c for k, c in enumerate(record.T)}, part.particle % (1 + rows // PART_ROWS)
        )
    size = len(film.axes)

    def parts() -> Iterator[BinnedSamples]:
        for columns in buckets:
            particle, span, cell, *rest = columns.values()
            offset, velocity, noise = np.split(np.column_stack(rest), [len(box), len(box) + size], axis=1)
            yield BinnedSamples(particle, span, cell, offset, velocity, noise.reshape(-1, size, size))

    if next(parts(), None) is None:
        raise PathlineError(f"{film.name} has no tracks in the frames that were asked for.")
    nodes, names = grid.nodes(), ["axial", "radial", "azimuthal"][:size] if axis else list(film.axes)
    table = pd.DataFrame(nodes, columns=["r"] if axis else [film.axes[k] for k in kept])
    table = table.join(mean_flow(parts, len(nodes), spans, names))
    log.info(f"The mean is taken in {' x '.join(map(str, grid.counts))} cells, {step:.3g} wide.")
    table.attrs["pathline"] = source.summary() | ({"axis": np.concatenate(axis).tolist()} if axis else {})
    return table


def _axis(source: TracerSource, survey: Sequence[Tracers], pipe: bool | Sequence[float]) -> Pipe:
    size = len(source.film.axes)
    if isinstance(pipe, bool):
        every = Tracers(*map(np.concatenate, zip(*survey, strict=True)))
        every = every.take(np.flatnonzero(every.seen >= np.median(every.seen)))
        some = every.take(np.arange(0, len(every.seen), 1 + len(every.seen) // SURVEYED_ROWS))
        axis = pipe_of(some.position, some.velocity)
        point, direction = (", ".join(f"{value:.4g}" for value in vector) for vector in axis)
        log.info(f"The pipe's axis passes through ({point}) along ({direction}).")
        return axis
    numbers = np.array(pipe, float)
    if numbers.shape != (2 * size,) or not np.isfinite(numbers).all() or not numbers[size:].any():
        raise PathlineError(f"The pipe's axis is {pipe}; give a point and a direction, {2 * size} numbers.")
    point, direction = numbers.reshape(2, size) * source.film.units.scale[:size]
    return Pipe(point, direction / np.linalg.norm(direction))


def _binned(
    tracers: Tracers, grid: Grid, places: np.ndarray, axis: Pipe | None, span: int, rate: float
) -> BinnedSamples:
    velocity = rate * tracers.velocity
    noise = rate**2 * tracers.velocity_noise[:, :, None] * np.eye(velocity.shape[1])
    if axis:
        turn = axis.frame_at(tracers.position)[1]
        velocity, noise = np.einsum("nij,nj->ni", turn, velocity), turn @ noise @ turn.swapaxes(1, 2)
    cell, offset = grid.cells(places), ((places - grid.low) / grid.step + 0.5) % 1 - 0.5
    columns = tracers.particle, np.full(len(cell), span), cell, offset, velocity, noise
    return BinnedSamples(*(column[cell >= 0] for column in columns))
