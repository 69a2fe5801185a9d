"""Movies, read lazily: TIFF stacks, folders of pictures, video files, .npy files and arrays."""

from pathline.formats.movies.movie import Movie
from pathline.formats.movies.opening import MovieSource, open_movie

__all__ = ["Movie", "MovieSource", "open_movie"]
