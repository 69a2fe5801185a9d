"""The corners of a chequerboard or a ChArUco board in a picture, found by OpenCV."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pathline.calibration.resection import principal_axes
from pathline.errors import PathlineError

# Each of OpenCV's smaller dictionaries is the beginning of the largest of its kind.
DICTIONARIES = ("4X4_1000", "5X5_1000", "6X6_1000", "7X7_1000", "ARUCO_ORIGINAL", "APRILTAG_36h11")
FEWEST_CORNERS = 8
BLACK, WHITE = 0.1, 99.9  # per cent of the pixels, for pictures that are not of 8 bits


class Board(NamedTuple):
    """`squares` across and down; the sides of a square and, on a ChArUco board, of a marker."""

    squares: tuple[int, int]
    square: float
    marker: float | None

    def turns(self) -> list[np.ndarray]:
        """The rotations about its normal that the detector cannot tell from none."""
        quarter = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]])
        counts = () if self.marker else (1, 2, 3) if self.squares[0] == self.squares[1] else (2,)
        return [np.linalg.matrix_power(quarter, count) for count in counts]


class CornerFinder:
    """Finds a board's corners. The `samples` show a ChArUco board's dictionary and layout."""

    def __init__(self, board: Board, samples: Sequence[np.ndarray]) -> None:
        try:
            import cv2
        except ImportError as error:
            raise PathlineError('boards are found by OpenCV; run: pip install "pathline[boards]"') from error
        self.cv2: Any = cv2
        self.board, self.charuco = board, None
        if board.marker:
            self.board, self.charuco = self._charuco([_bytes(picture) for picture in samples])

    def _charuco(self, samples: list[np.ndarray]) -> tuple[Board, Any]:
        aruco, (across, down), options = self.cv2.aruco, self.board.squares, []

        def markers(dictionary: Any) -> int:
            found = [aruco.ArucoDetector(dictionary).detectMarkers(picture)[1] for picture in samples]
            return sum(int((ids < across * down // 2).sum()) for ids in found if ids is not None)

        kinds = [aruco.getPredefinedDictionary(getattr(aruco, f"DICT_{name}")) for name in DICTIONARIES]
        dictionary = max(kinds, key=markers)
        for squares, legacy in product(dict.fromkeys([(across, down), (down, across)]), (False, True)):
            if not legacy or squares[1] % 2 == 0:  # before OpenCV 4.6, even rows began with a marker
                layout = aruco.CharucoBoard(squares, self.board.square, self.board.marker, dictionary)
                layout.setLegacyPattern(legacy)
                options.append((self.board._replace(squares=squares), aruco.CharucoDetector(layout)))
        return max(options, key=lambda option: sum(len(_named(option[1], each)[0]) for each in samples))

    def __call__(self, picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners on the board (n, 3), from its middle, and their pixels; none if too few are seen."""
        inner = (self.board.squares[0] - 1, self.board.squares[1] - 1)
        if self.charuco is not None:
            numbers, pixels = _named(self.charuco, _bytes(picture))
        else:
            found, pixels = self.cv2.findChessboardCornersSB(_bytes(picture), inner)
            pixels = pixels.reshape(-1, 2).astype(float) if found else np.zeros((0, 2))
            numbers = np.arange(len(pixels))
        places = np.column_stack(np.divmod(numbers, inner[0])[::-1]) - (np.array(inner) - 1) / 2
        if len(places) < min(FEWEST_CORNERS, inner[0] * inner[1]) or principal_axes(places)[0][1] < 0.4:
            return np.zeros((0, 3)), np.zeros((0, 2))
        if np.linalg.det(np.cov(places.T, pixels.T)[:2, 2:]) < 0 and self.charuco is None:
            places[:, 0] *= -1  # a board is seen from its front
        return np.column_stack([places * self.board.square, np.zeros(len(places))]), pixels


def _named(detector: Any, picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pixels, numbers = detector.detectBoard(picture)[:2]
    if numbers is None:
        return np.zeros(0, int), np.zeros((0, 2))
    return numbers.ravel(), pixels.reshape(-1, 2).astype(float)


def _bytes(picture: np.ndarray) -> np.ndarray:
    if picture.dtype == np.uint8:
        return np.ascontiguousarray(picture)
    low, high = np.nanpercentile(picture, [BLACK, WHITE])
    return np.clip(np.nan_to_num((picture - low) * 255 / (high - low or 1)), 0, 255).round().astype(np.uint8)
