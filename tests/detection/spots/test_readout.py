import numpy as np
import pytest

from pathline.detection.spots.readout import ANY_SPIKE, find_spikes, mend
from pathline.imaging.noise import Noise


@pytest.mark.parametrize("shape", [(1, 9, 8), (2, 7, 33), (1, 20, 64), (1, 3, 3)])
def test_a_spike_is_found_and_mended_wherever_it_is(shape):
    clean = np.random.default_rng(0).normal(0, 0.5, shape).astype(np.float32)
    for flat in range(clean.size):
        pixels = clean.copy()
        pixels.flat[flat] = 40 * (-1) ** flat
        spikes = find_spikes(pixels, Noise(1, 0, 1), ANY_SPIKE)
        assert spikes.tolist() == [flat]
        z, y, x = np.unravel_index(flat, shape)
        mirrored = np.pad(clean[z], 1, "reflect")
        mend(pixels, spikes)
        assert pixels[z, y, x] == pytest.approx(
            np.median(mirrored[[y, y + 2, y + 1, y + 1], [x + 1, x + 1, x, x + 2]])
        )
