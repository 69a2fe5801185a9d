"""Cameras from what they saw of a target, by one robust bundle adjustment.

observations, parameters   the data; a camera as a vector of well-conditioned terms
bundle                     the adjustment
selection                  lens, distortion and window, by cross-validation
assessment                 held-out errors, wrong marks, and what is not determined
known, resection           a start from marks at known places
wand, epipolar             a start from a waved wand
wand_timing                the offsets in time between a wand's films
boards, board_corners      a start from a board in many poses, and its corners in a picture
board_search, board_timing   the frames of films that show the board; the films' offsets in time
dots, naming, growth       a dot plate's marks in a picture
refinement                 a given rig adjusted to matched particles
"""

from pathline.calibration.assessment import Assessment, assess
from pathline.calibration.board_corners import Board, CornerFinder
from pathline.calibration.board_search import BoardFilm, search_films
from pathline.calibration.board_timing import synchronised
from pathline.calibration.boards import board_bundle
from pathline.calibration.bundle import Bundle
from pathline.calibration.dots import find_dots
from pathline.calibration.known import known_bundle
from pathline.calibration.naming import Clicks, name_dots
from pathline.calibration.observations import Observations, UncalibratedCamera, observed
from pathline.calibration.refinement import refine
from pathline.calibration.selection import LENSES, select
from pathline.calibration.wand import wand_bundle
from pathline.calibration.wand_timing import in_step

__all__ = [
    "LENSES",
    "Assessment",
    "Board",
    "BoardFilm",
    "Bundle",
    "Clicks",
    "CornerFinder",
    "Observations",
    "UncalibratedCamera",
    "assess",
    "board_bundle",
    "find_dots",
    "in_step",
    "known_bundle",
    "name_dots",
    "observed",
    "refine",
    "search_films",
    "select",
    "synchronised",
    "wand_bundle",
]
