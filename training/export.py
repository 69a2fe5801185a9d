"""Write the trained network into the package.

python -m training.export WORK_FOLDER
"""

import sys
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from pathline.detection.network.inputs import CHANNELS
from pathline.detection.network.runtime import WEIGHTS
from training.unet import UNet


def write_onnx(
    net: nn.Module, given: dict[str, Tensor], made: list[str], free: dict[str, list[int]], name: str
) -> None:
    """Export a network. `free` names the axes of each input whose length may differ from the example's."""
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            net.eval(),
            tuple(given.values()),
            WEIGHTS / f"{name}.onnx",
            input_names=list(given),
            output_names=made,
            dynamic_axes=free,
            opset_version=17,
            dynamo=False,
        )


class _Levels(UNet):
    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.levels(x)


if __name__ == "__main__":
    unet, made = _Levels(), ["maps", "fine", "coarse"]
    unet.load_state_dict(torch.load(Path(sys.argv[1], "checkpoint.pt"))["average"])
    write_onnx(
        unet,
        {"given": torch.zeros(1, CHANNELS, 64, 64)},
        made,
        {name: [2, 3] for name in ("given", *made)},
        "unet",
    )
