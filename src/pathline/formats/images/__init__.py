"""Reads movies and pictures, a frame at a time.

opening.py      the door: which reader a file, a folder, a pattern or an object needs
source.py       what every reader offers; axes.py, metadata.py and timeline.py are its parts
movie.py        one channel of a source, as grey frames
pictures.py     all its channels, for denoising; notes.py and picture_writing.py keep the rest of the file
file_names.py   the order and the numbers in files' names; file_sequence.py joins the files
stacks.py       whether such files are volumes or parts of a recording
tiff.py, video.py, bitmaps.py, pnm.py, arrays.py, objects.py, instruments/    the readers
tiff_sets.py, tiff_metadata.py, metamorph.py    what programs state in and beside their TIFF files
"""

from pathline.formats.images.movie import Movie
from pathline.formats.images.opening import MovieSource, open_movie, picture_files

__all__ = ["Movie", "MovieSource", "open_movie", "picture_files"]
