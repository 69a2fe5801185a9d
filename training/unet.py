"""The network: a small U-Net whose maps have half the input's size."""

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, relu

from pathline.detection.network.inputs import CHANNELS

# The maps: the logits of a centre and of being inside; the way to the centre; the log of the size; the logit
# of a Gaussian spot.
CENTRE, INSIDE, ACROSS, DOWN, SIZE, SPOT = range(6)
WIDTHS = 16, 32, 64, 96
FEATURES = 24


def _layer(given: int, made: int, size: int = 3, stride: int = 1) -> nn.Sequential:
    padding = (size - stride + 1) // 2
    return nn.Sequential(
        nn.Conv2d(given, made, size, stride, padding, bias=False), nn.BatchNorm2d(made, momentum=0.03)
    )


class UNet(nn.Module):
    """Four levels with residual layers. Each output pixel sees about 170 pixels across."""

    def __init__(self) -> None:
        super().__init__()
        given = CHANNELS, *WIDTHS[:-1]
        self.down = nn.ModuleList(
            _layer(a, b, size, 2) for a, b, size in zip(given, WIDTHS, (4, 4, 2, 2), strict=True)
        )
        self.within = nn.ModuleList(
            nn.ModuleList(_layer(width, width) for _ in range(count))
            for width, count in zip(WIDTHS, (1, 1, 2, 3), strict=True)
        )
        self.narrow = nn.ModuleList(
            nn.Conv2d(a, b, 1, bias=False) for a, b in zip(WIDTHS[:0:-1], WIDTHS[-2::-1], strict=True)
        )
        self.up = nn.ModuleList(
            nn.ModuleList(_layer(width, width) for _ in range(count))
            for width, count in ((64, 1), (32, 2), (16, 0))
        )
        self.last = _layer(WIDTHS[0], FEATURES)
        self.head = nn.Conv2d(FEATURES, SPOT + 1, 1)
        self.head.bias.data[:2] = torch.tensor([-4.0, -2.0])

    def levels(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Give the maps, and the features at a half and at a quarter of the input's size."""
        skips = []
        for down, layers in zip(self.down, self.within, strict=True):
            x = relu(down(x))
            for layer in layers:
                x = relu(x + layer(x))
            skips.append(x)
        for narrow, layers, skip in zip(self.narrow, self.up, skips[-2::-1], strict=True):
            coarse = x
            x = interpolate(narrow(x), scale_factor=2.0) + skip
            for layer in layers:
                x = relu(x + layer(x))
        features = relu(self.last(x))
        return self.head(features), features, coarse

    def forward(self, x: Tensor) -> Tensor:
        return self.levels(x)[0]
