"""The frames that a detector is learned from."""

MOST_FRAMES, MOST_PIXELS = 12, 2**25  # the sample's bounds


def sample_indices(frames: int, pixels: int) -> list[int]:
    """Which frames of a movie to learn from, evenly spread, given the pixels in each."""
    count = min(frames, MOST_FRAMES, max(MOST_PIXELS // pixels, 1))
    return [(2 * k + 1) * frames // (2 * count) for k in range(count)]
