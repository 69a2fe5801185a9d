"""The second pass over a movie of faint spots: blocks of frames, each with its first tracks."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pathline.detection import Chosen, Found
from pathline.detection.along_tracks import (
    FirstPass,
    SecondLook,
    Whitened,
    second_look,
    unsought,
    when_denoised,
)
from pathline.detection.protocol import SURE
from pathline.detection.tally import Tally
from pathline.execution.blocks import frame_blocks, start_block
from pathline.execution.kept import Span
from pathline.execution.linking.fragments import Core, LinkedFragments
from pathline.execution.linking.spooled import SpooledTable
from pathline.execution.movies.detecting import DetectedBlock, timed
from pathline.execution.movies.kept_objects import Learner, kept_objects
from pathline.formats.images import Movie
from pathline.tables import TIMES
from pathline.threads import single_threaded, thread_map

BLOCK_ROWS = 250_000  # a block has about so many rows
FEWEST_FRAMES = 32  # of a block
MOST_FRAMES = 256  # of a block
TRIED_FRAMES = 3  # show whether the noise is new in each frame
SAMPLED_ROWS = 6000  # show how often particles cross
MARGIN = 10  # frames on each side, in which tracks gather evidence and get their bearings
KEPT_PIXELS = 2**24  # a block's frames are kept between sweeps if they have no more; else they are read again
RUN_PIXELS = 2**24  # frames are read in runs of about so many pixels, since files read best forwards

FAINT = "Following faint spots", "Some spots are faint, so a second pass sought them along their tracks."
CROSSING = "Parting spots", "Particles often cross, so a second pass fitted them as their tracks say."


class Block(NamedTuple):
    """The frames to report on, those to look at, and the first pass's tracks in these."""

    core: range
    frames: range
    rows: slice
    objects: Span
    links: list[Core]  # which cover those rows; clutter has the particle -1
    lone: bool


class Followed(NamedTuple):
    """What came of it. The spots are None if there was nothing to gain, or no way to gain it."""

    objects: SpooledTable | None = None
    note: str = ""
    warnings: Sequence[str] = ()


class FirstTracks(NamedTuple):
    """A movie's first pass. With `lone`, a spot that is sure by itself counts even if no track has it."""

    movie: Movie
    objects: SpooledTable
    fragments: LinkedFragments
    tally: Tally
    lone: bool = False
    learn_ahead: Learner | None = None  # for the second pass's spots, if they will be linked

    def blocks(self, cores: list[range], margin: int = MARGIN) -> Iterator[Block]:
        movie, objects, kept = self.movie, self.objects, self.tally.real()
        first_row = objects.first[np.append(np.searchsorted(objects.frames, movie.frame_numbers), -1)]
        for core in cores:
            frames = range(max(core.start - margin, 0), min(core.stop + margin, len(movie)))
            start, stop = first_row[frames.start], first_row[frames.stop]
            links = [
                one._replace(particle=np.where(kept[one.particle], one.particle, -1))
                for one in self.fragments.cores(start, stop)
            ]
            yield Block(core, frames, slice(start, stop), objects.span(start, stop), links, self.lone)

    def frames_for(self, rows: int) -> int:
        return rows // (len(self.objects) // len(self.movie) + 1)

    def middle(self) -> Block:
        """Return some frames in the middle of the movie."""
        margin, middle = max(self.frames_for(SAMPLED_ROWS) // 2, 1), len(self.movie) // 2
        return next(self.blocks([range(middle, middle + 1)], margin))


def second_pass(first: FirstTracks, detector: Chosen, denoised: bool = False) -> Followed:
    """Return the spots found anew, if the first pass leaves something to gain."""
    if denoised:
        return Followed(warnings=when_denoised(detector))
    movie, (rows, sure) = first.movie, first.tally.kept_rows()
    counts = FirstPass(len(movie), rows, rows - sure, len(first.objects) - rows)
    look = start_block(partial(_look, movie, detector, counts), first.middle())()
    if not isinstance(look, SecondLook):
        saying, grave = unsought(rows, rows - sure, look) if look else ("", False)
        return Followed(warnings=[saying]) if grave else Followed(note=saying)
    most = int(np.clip(first.frames_for(BLOCK_ROWS), FEWEST_FRAMES, MOST_FRAMES))
    cores = frame_blocks(len(movie), math.ceil(len(movie) / math.ceil(len(movie) / most)))
    work, (label, note) = partial(_follow_block, movie, look), CROSSING if look.only_crossings else FAINT
    return Followed(kept_objects("follow", label, work, cores, first.learn_ahead, first.blocks), note)


def _look(movie: Movie, detector: Chosen, counts: FirstPass, middle: Block) -> SecondLook | str | None:
    """Decide on a second look. A cluster does so on a worker, which has the rows and the kernels."""
    return second_look(detector, counts, successive(movie), partial(_first_tracks, movie, middle))


def successive(movie: Movie) -> Iterator[np.ndarray]:
    """Yield a few frames in a row, from the middle."""
    for _, frame in movie.readable(range(len(movie) // 2, len(movie))[:TRIED_FRAMES], {}):
        yield frame


def _first_tracks(movie: Movie, block: Block) -> tuple[Found, np.ndarray]:
    """Return the spots that are not clutter, and their particles. Frames count from the block's first."""
    columns, skipped = block.objects.read(), block.rows.start - block.links[0].rows.start
    columns["frame"] = np.searchsorted(movie.frame_numbers, columns["frame"]) - block.frames.start
    columns.pop(TIMES[0], None)
    first = Found(columns, columns.pop("evidence"), columns.pop("support"))
    particle = np.concatenate([one.spread(one.particle) for one in block.links])
    particle = particle[skipped : skipped + len(first.support)]
    if block.lone:
        own_numbers = particle.max(initial=0) + 1 + np.arange(len(particle))
        particle = np.where((particle < 0) & (first.support >= SURE), own_numbers, particle)
    return first.take(particle >= 0), particle[particle >= 0]


@single_threaded()
def _follow_block(movie: Movie, look: SecondLook, block: Block) -> DetectedBlock:
    frames = partial(_whitened, movie, look, block.frames)
    if len(block.frames) * math.prod(movie.shape) <= KEPT_PIXELS:
        frames = partial(_in_turn, list(frames(False)))
    found = look.find(frames, len(block.frames), *_first_tracks(movie, block))
    index = found.columns["frame"] + block.frames.start
    found.columns["frame"] = movie.frame_numbers[index]
    return DetectedBlock(
        timed(found.take((index >= block.core.start) & (index < block.core.stop)), movie),
        np.empty(0, str),
        {},
    )


def _in_turn(frames: list[Whitened | None], backwards: bool) -> Iterator[Whitened | None]:
    return iter(frames[::-1] if backwards else frames)


def _whitened(movie: Movie, look: SecondLook, frames: range, backwards: bool) -> Iterator[Whitened | None]:
    """Yield the whitened frames, with None for one that cannot be read. The first pass has warned of it."""
    step, length = -1 if backwards else 1, max(RUN_PIXELS // math.prod(movie.shape), 1)

    def read() -> Iterator[np.ndarray | None]:
        for start in range(0, len(frames), length)[::step]:
            run = frames[start : start + length]
            yield from map(dict(movie.readable(run, {})).get, run[::step])

    return thread_map(lambda frame: None if frame is None else look.whitened(frame), read())
