"""Movies, read lazily: TIFF stacks, folders of pictures, video files, .npy files and arrays."""

from pathline.formats.images.movie import Movie
from pathline.formats.images.opening import MovieSource, open_movie

__all__ = ["Movie", "MovieSource", "open_movie"]
