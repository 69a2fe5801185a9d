"""A movie whose frames are denoised as they are read."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from pathline.feedback import log
from pathline.formats.movies import Movie
from pathline.formats.pictures import open_pictures
from pathline.pipeline import denoise


def denoised(movie: Movie) -> Movie:
    return Movie(_DenoisingReader(movie))


class _DenoisingReader:
    def __init__(self, movie: Movie) -> None:
        self.name, self.files, self.count, self.shape = movie.name, movie.files, len(movie), movie.shape
        self.pictures, self.options = open_pictures(movie, None), denoise.Options()
        self.plan = denoise.learn_plan(self.pictures, self.options)
        log.info(denoise.described(self.plan, self.options))

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        for _, run in groupby(enumerate(indices), lambda pair: pair[1] - pair[0]):
            first, *rest = (index for _, index in run)
            block = range(first, first + len(rest) + 1)
            for frame in denoise.denoise_block(self.pictures, self.plan, self.options, block):
                yield frame.picture.reshape(self.shape)
