"""Train the network on scenes that are simulated as it goes.

    python -m training.train WORK_FOLDER [--steps N]

A run that is stopped goes on from its last checkpoint.
"""

import argparse
import copy
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as entropy

from training.examples import CENTRE_WEIGHT, SIDE, STEP, WAY_WEIGHT, examples
from training.scenes.chance import Rng
from training.unet import ACROSS, CENTRE, DOWN, INSIDE, SIZE, SPOT, UNet

STEPS, BATCH, CROP = 92_000, 16, 112
POOL, FIRST_SCENES = 12_000, 600  # frames that are held, and scenes that are drawn before the first step
STEPS_A_SCENE = 2
MUON_RATE, ADAM_RATE, DECAY = 0.006, 0.002, 0.02
WARM_UP, COOLING = 200, 0.7  # steps; and the share of the run over which the rates fall to 0
AVERAGED = 0.02  # the weight of every tenth step in the running average of the weights
EVENING = 0.7  # that power, in the losses
CHECKPOINT = 1000


class Pool:
    """The latest examples. Crops are cut, flipped and turned from them."""

    def __init__(self, rng: Rng) -> None:
        self.rng, self.held, self.count = rng, dict[int, tuple[np.ndarray, np.ndarray]](), 0

    def add_scene(self) -> None:
        for example in examples(self.rng):
            self.held[self.count % POOL] = example
            self.count += 1

    def _crop(self) -> tuple[Tensor, Tensor]:
        given, target = map(torch.from_numpy, self.held[int(self.rng.integers(len(self.held)))])
        x, y = self.rng.integers(0, (SIDE - CROP) // 2 + 1, 2)
        given = given[2 * y : 2 * y + CROP, 2 * x : 2 * x + CROP].contiguous().view(torch.int64)
        target = target[y : y + CROP // 2, x : x + CROP // 2].float()
        for axis, way in ((1, ACROSS), (0, DOWN)):
            if self.rng.random() < 0.5:
                given, target = given.flip(axis), target.flip(axis)
                target[..., way] *= -1
        if self.rng.random() < 0.5:
            given, target = given.transpose(0, 1), target.transpose(0, 1)
            target[..., [ACROSS, DOWN]] = target[..., [DOWN, ACROSS]]
        return given, target

    def batch(self) -> tuple[Tensor, Tensor]:
        given, target = map(torch.stack, zip(*(self._crop() for _ in range(BATCH)), strict=True))
        # The light's sign, in the three channels that have it, and the signs of the colours.
        light, first, second = np.where(self.rng.random((3, BATCH)) < [[0.15], [0.5], [0.5]], -STEP, STEP)
        factors = np.stack([light, first, second, light, light, *np.full((3, BATCH), STEP)], 1)
        given = given.view(torch.int8).bfloat16() * torch.from_numpy(factors).bfloat16()[:, None, None]
        return given.permute(0, 3, 1, 2), target.permute(0, 3, 1, 2).contiguous()


def losses(maps: Tensor, target: Tensor) -> Tensor:
    """Give the losses of the centres, the outlines, the ways, the sizes and the spots.

    Each crop's sum is divided by a power of what it holds, so that sparse scenes count too.
    """
    maps, centre, inside = maps.float().contiguous(), target[:, CENTRE], target[:, INSIDE]

    def total(loss: Tensor, held: Tensor, least: float) -> Tensor:
        return (
            loss.sum((1, 2)) * ((held.sum((1, 2)) + least) / (6 * least)) ** -EVENING / (6 * least) ** 0.5
        ).mean()

    known, way = (
        target[:, CENTRE_WEIGHT],
        (maps[:, ACROSS : DOWN + 1] - target[:, ACROSS : DOWN + 1]).abs().sum(1),
    )
    return torch.stack(
        [
            total(entropy(maps[:, CENTRE], centre, reduction="none") * (1 + 2 * centre) * known, centre, 15),
            0.25 * total(entropy(maps[:, INSIDE], inside, reduction="none") * known, inside, 60),
            0.8 * total(way * target[:, WAY_WEIGHT], inside, 60),
            0.15 * total((maps[:, SIZE] - target[:, SIZE]).abs() * inside, inside, 60),
            0.1 * total(entropy(maps[:, SPOT], target[:, SPOT], reduction="none") * inside, inside, 60),
        ]
    )


class Muon(torch.optim.Optimizer):
    """Momentum whose steps are made orthogonal by a Newton-Schulz iteration (Jordan and others, 2024)."""

    @torch.no_grad()
    def step(self) -> None:
        (group,) = self.param_groups
        for weight in group["params"]:
            momentum = (
                self.state[weight].setdefault("momentum", torch.zeros_like(weight)).lerp_(weight.grad, 0.07)
            )
            way = weight.grad.lerp(momentum, 0.93).permute(0, 2, 3, 1).flatten(1).bfloat16()
            way /= way.norm() + 1e-7
            for _ in range(4):
                gram = way @ way.T
                way = torch.addmm(
                    way, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), way, beta=3.4445
                )
            weight.mul_(1 - group["lr"] * DECAY)
            weight.permute(0, 2, 3, 1).sub_(way.view(weight.permute(0, 2, 3, 1).shape), alpha=group["lr"])


def train(folder: Path, steps: int) -> None:
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    net, first, checkpoint = UNet().to(memory_format=torch.channels_last), 0, folder / "checkpoint.pt"
    average = copy.deepcopy(net)
    hidden = {name: w for name, w in net.named_parameters() if w.ndim == 4 and not name.startswith("head")}
    muon = Muon(hidden.values(), {"lr": MUON_RATE})
    adam = torch.optim.Adam([w for name, w in net.named_parameters() if name not in hidden], fused=True)
    parts = {"net": net, "average": average, "muon": muon, "adam": adam}
    if checkpoint.exists():
        saved = torch.load(checkpoint)
        first = saved["step"]
        for name, part in parts.items():
            part.load_state_dict(saved[name])
    pool, seen, start = Pool(np.random.default_rng([0, first])), torch.zeros(5), time.monotonic()
    for _ in range(FIRST_SCENES):
        pool.add_scene()
    for step in range(first + 1, steps + 1):
        if step % STEPS_A_SCENE == 0:
            pool.add_scene()
        rate = min(step / WARM_UP, 1, (1 - step / steps) / COOLING + 0.01)
        muon.param_groups[0]["lr"], adam.param_groups[0]["lr"] = MUON_RATE * rate, ADAM_RATE * rate
        given, target = pool.batch()
        with torch.autocast("cpu", torch.bfloat16):
            loss = losses(net(given), target)
        net.zero_grad()
        loss.sum().backward()
        muon.step()
        adam.step()
        seen += loss.detach()
        if step % 10 == 0:
            for mean, now in zip(average.state_dict().values(), net.state_dict().values(), strict=True):
                mean.copy_(mean.lerp(now, AVERAGED) if now.is_floating_point() else now)
        if step % CHECKPOINT == 0 or step == steps:
            print(
                f"step {step}, {time.monotonic() - start:.0f} s, {(seen / CHECKPOINT).numpy().round(2)}",
                flush=True,
            )
            seen.zero_()
            torch.save(
                {"step": step} | {name: part.state_dict() for name, part in parts.items()}, folder / "next.pt"
            )
            (folder / "next.pt").replace(checkpoint)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    train(arguments.folder, arguments.steps)
