"""A movie whose frames are denoised as they are read."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from pathline.feedback import log
from pathline.formats.images import Movie
from pathline.formats.images.movie import BadFrameError
from pathline.formats.images.pictures import open_pictures
from pathline.pipeline.denoising import stream


def denoised(movie: Movie, skip_bad_frames: bool) -> Movie:
    return Movie(_DenoisingReader(movie, skip_bad_frames), movie.metadata)


class _DenoisingReader:
    def __init__(self, movie: Movie, skip_bad_frames: bool) -> None:
        self.name, self.files, self.count, self.shape = movie.name, movie.files, len(movie), movie.shape
        self.pictures, self.options = open_pictures(movie, None), stream.Options(dtype="float32")
        if skip_bad_frames:
            self.pictures = self.pictures.with_blanks(None)
        self.plan = stream.learn_plan(self.pictures, self.options)
        log.info(stream.described(self.plan, self.options))

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        for _, run in groupby(enumerate(indices), lambda pair: pair[1] - pair[0]):
            first, *rest = (index for _, index in run)
            block = range(first, first + len(rest) + 1)
            frames = stream.denoise_block(self.pictures, self.plan, self.options, block)
            for index, frame in zip(block, frames, strict=True):
                if index in self.pictures.bad:
                    raise BadFrameError(self.pictures.bad[index])
                yield frame.picture.reshape(self.shape)
