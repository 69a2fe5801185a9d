"""The corners of a chequerboard or a ChArUco board in a picture, found by OpenCV."""

from collections.abc import Iterable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pathline.calibration.resection import principal_axes
from pathline.errors import PathlineError

# Each of OpenCV's smaller dictionaries is the beginning of the largest of its kind.
DICTIONARIES = ("4X4_1000", "5X5_1000", "6X6_1000", "7X7_1000", "ARUCO_ORIGINAL", "APRILTAG_36h11")
FEWEST_CORNERS = 8
FEWEST_MARKERS = 4  # in one picture; fewer are found by chance
BOARDS_SEEN = 3  # a ChArUco board is known once its markers have been seen so many times over
GREY_RANGE = (0.1, 99.9)  # the percentiles that become black and white, in pictures not of 8 bits


class Board(NamedTuple):
    """A board's `squares` across and down, and the sides of a square and of any ChArUco marker."""

    squares: tuple[int, int]
    square: float
    marker: float | None

    def turns(self) -> list[np.ndarray]:
        """Return the rotations about its normal that the detector cannot tell from none."""
        quarter = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]])
        counts = () if self.marker else (1, 2, 3) if self.squares[0] == self.squares[1] else (2,)
        return [np.linalg.matrix_power(quarter, count) for count in counts]


class CornerFinder:
    """A finder of a board's corners. It learns a ChArUco board's dictionary and layout from `samples`.

    Those are read only until enough markers have been seen.
    """

    def __init__(self, board: Board, samples: Iterable[np.ndarray]) -> None:
        try:
            import cv2
        except ImportError as error:
            raise PathlineError('boards are found by OpenCV; run: pip install "pathline[boards]"') from error
        self.cv2: Any = cv2
        self.board, self.charuco = board, None
        if board.marker:
            self.board, self.charuco = self._charuco(map(_bytes, samples))

    def _charuco(self, pictures: Iterable[np.ndarray]) -> tuple[Board, Any]:
        aruco, (across, down), options = self.cv2.aruco, self.board.squares, []
        kinds = [aruco.getPredefinedDictionary(getattr(aruco, f"DICT_{name}")) for name in DICTIONARIES]
        samples, totals, markers = [], np.zeros(len(kinds), int), across * down // 2
        for picture in pictures:
            found = [aruco.ArucoDetector(kind).detectMarkers(picture)[1] for kind in kinds]
            counts = [0 if ids is None else len(np.unique(ids[ids < markers])) for ids in found]
            if max(counts) >= FEWEST_MARKERS:
                samples.append(picture)
                totals += counts
            if totals.max() >= BOARDS_SEEN * markers:
                break
        dictionary = kinds[totals.argmax()]
        for squares, legacy in product(dict.fromkeys([(across, down), (down, across)]), (False, True)):
            if not legacy or squares[1] % 2 == 0:  # before OpenCV 4.6, even rows began with a marker
                layout = aruco.CharucoBoard(squares, self.board.square, self.board.marker, dictionary)
                layout.setLegacyPattern(legacy)
                options.append((self.board._replace(squares=squares), aruco.CharucoDetector(layout)))
        return max(options, key=lambda option: sum(len(_named(option[1], each)[0]) for each in samples))

    def __call__(self, picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the corners' places (n, 3) from the board's middle, and their pixels; none if too few."""
        inner = (self.board.squares[0] - 1, self.board.squares[1] - 1)
        if self.charuco is not None:
            numbers, pixels = _named(self.charuco, _bytes(picture))
        else:
            found, pixels = self.cv2.findChessboardCornersSB(_bytes(picture), inner)
            pixels = pixels.reshape(-1, 2).astype(float) if found else np.zeros((0, 2))
            numbers = np.arange(len(pixels))
        places = np.column_stack(np.divmod(numbers, inner[0])[::-1]) - (np.array(inner) - 1) / 2
        places = np.column_stack([places * self.board.square, np.zeros(len(places))])
        if not self.is_enough(places):
            return np.zeros((0, 3)), np.zeros((0, 2))
        if np.linalg.det(np.cov(places.T[:2], pixels.T)[:2, 2:]) < 0 and self.charuco is None:
            places[:, 0] *= -1  # a board is seen from its front
        return places, pixels

    def is_enough(self, places: np.ndarray) -> bool:
        """Tell whether these corners give a pose: there are several, and not all in one row."""
        return len(places) >= FEWEST_CORNERS and principal_axes(places)[0][1] >= 0.4 * self.board.square


def _named(detector: Any, picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pixels, numbers = detector.detectBoard(picture)[:2]
    if numbers is None:
        return np.zeros(0, int), np.zeros((0, 2))
    return numbers.ravel(), pixels.reshape(-1, 2).astype(float)


def _bytes(picture: np.ndarray) -> np.ndarray:
    if picture.dtype == np.uint8:
        return np.ascontiguousarray(picture)
    low, high = np.nanpercentile(picture, GREY_RANGE)
    return np.clip(np.nan_to_num((picture - low) * 255 / (high - low or 1)), 0, 255).round().astype(np.uint8)
