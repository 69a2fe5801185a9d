"""Train the likeness of two objects, the judge of one, and the chooser among proposals, for the package.

    python -m training.choosers WORK_FOLDER

A tenth of the movies is held out, and the figures that are printed are theirs.
"""

import pickle
import sys
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as entropy

from pathline.detection.comparison import Proposal, described
from pathline.detection.network.filtering import LOOKS
from pathline.detection.network.level import Traits
from pathline.detection.network.survey import judged, kind_of
from training.export import write_onnx
from training.movies import EITHER, FALSE, WANTED, Marked

TRAITS = len(Traits._fields)
IN_RANGE = 4.0, 26.0  # the sizes, in the network's pixels, of objects that the judge learns from
RIGHT = 0.875  # the F1 from which a proposal is right
SPOTS_FIRST = 0.04  # the F1 that an exact fit of true Gaussian spots is worth
EPOCHS = 22
MEMBERS = 4  # judges, and choosers, whose answers are averaged
JITTER = 0.08  # of a feature's spread, added in training: real movies are not simulated ones


def _layers(*widths: int) -> nn.Sequential:
    pairs = [(nn.Linear(a, b), nn.SiLU()) for a, b in pairwise(widths)]
    return nn.Sequential(*[layer for pair in pairs for layer in pair][:-1])


class Judge(nn.Module):
    """Corrects the network's own odds by how an object compares with two learned averages over its kind."""

    def __init__(self) -> None:
        super().__init__()
        self.weigh, self.decide = _layers(TRAITS, 32, 2), _layers(5 * TRAITS + 2, 64, 32, 1)

    def forward(self, traits: Tensor, kind: Tensor, known: Tensor | None = None) -> Tensor:
        weights = (self.weigh(kind) + 3 * kind[..., :1].clamp(max=0.5)).clamp(-15, 8).exp()
        weights = weights if known is None else weights * known[..., None]
        total = weights.sum(-2, keepdim=True)
        shares = (weights / total).transpose(-1, -2)
        mean = shares @ kind
        spread = ((shares @ kind**2 - mean**2).clamp(min=0) + 0.02).sqrt()
        apart = (
            ((traits[..., None, :] - mean[..., None, :, :]) / spread[..., None, :, :] / 3).tanh().flatten(-2)
        )
        context = torch.cat(
            [mean.mean(-2, keepdim=True), spread.mean(-2, keepdim=True), total.log().tanh()], -1
        )
        context = context + torch.zeros_like(traits[..., :1])
        return 2 * traits[..., 0] + self.decide(torch.cat([traits, apart, context], -1))[..., 0]


class Likeness(nn.Module):
    """Gives the logit that two objects are of one kind. It does not matter which is which."""

    def __init__(self) -> None:
        super().__init__()
        self.decide = _layers(3 * len(LOOKS), 48, 24, 1)

    def forward(self, one: Tensor, other: Tensor) -> Tensor:
        apart = (one - other).abs()
        return self.decide(torch.cat([2 * apart, (one + other).abs() / 2, (one * other).tanh()], -1))[..., 0]


class Chooser(nn.Module):
    """Each proposal hears twice from all the others, and gives the logits of its F1 and of being right."""

    def __init__(self, features: int, relations: int, width: int = 48) -> None:
        super().__init__()
        self.start = nn.Sequential(nn.Dropout(0.05), _layers(features, 96, width))
        self.say = nn.ModuleList(_layers(2 * width + relations, width, width + 1) for _ in range(2))
        self.hear = nn.ModuleList(_layers(2 * width, width, width) for _ in range(2))
        self.end = _layers(width, width, 2)

    def forward(self, each: Tensor, pairs: Tensor, known: Tensor | None = None) -> Tensor:
        state = self.start(each)
        for say, hear in zip(self.say, self.hear, strict=True):
            blank = torch.zeros_like(pairs[..., :1])
            said = say(
                torch.cat([state[..., :, None, :] + blank, state[..., None, :, :] + blank, 2 * pairs], -1)
            )
            heed = said[..., :1] if known is None else said[..., :1] - 1e4 * (1 - known[:, None, :, None])
            state = state + hear(torch.cat([state, (heed.softmax(-2) * said[..., 1:]).sum(-2)], -1))
        return self.end(state)


class Committee(nn.Module):
    """The mean of several networks' logits, which varies less from one training to the next."""

    def __init__(self, members: Sequence[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.stack([member(first, second) for member in self.members]).mean(0)


def _padded(arrays: list[np.ndarray], axes: int = 1) -> Tensor:
    most = max(map(len, arrays))
    widths = ([(0, most - len(a))] * axes + [(0, 0)] * (a.ndim - axes) for a in arrays)
    return torch.from_numpy(
        np.stack([np.pad(a, width) for a, width in zip(arrays, widths, strict=True)])
    ).float()


def _fit(net: nn.Module, loss: Callable[[], Tensor], steps: int, decay: float) -> None:
    adam = torch.optim.AdamW(net.parameters(), weight_decay=decay, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(adam, 4e-3, total_steps=steps, pct_start=0.1)
    for _ in range(steps):
        adam.zero_grad()
        loss().backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1)
        adam.step()
        schedule.step()
    net.eval()


def _in_range(movies: list[Marked]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give the traits and the marks of the candidates, at each scale that suits a movie's objects."""
    return [
        (survey.detections.traits, marks)
        for movie in movies
        for survey, marks in zip(movie.surveys, movie.marks, strict=True)
        if IN_RANGE[0] < movie.size / survey.scale < IN_RANGE[1] and (marks == WANTED).any()
    ]


def train_likeness(movies: list[Marked], rng: np.random.Generator) -> None:
    """Learn from pairs of wanted objects in one movie, against pairs with a false one or another's."""
    cases, net = (
        _in_range([movie for movie in movies if movie.family != "toys"]),
        Likeness(),
    )  # each toy has its colour
    rows = []
    for traits, marks in cases:
        wanted, false = traits[marks == WANTED], traits[(marks == FALSE) & (traits[:, 0] > -0.5)]
        others = (cases[k] for k in rng.integers(len(cases), size=8))
        unlike = [
            rng.choice(false if len(false) and rng.random() < 0.3 else own[kinds == WANTED])
            for own, kinds in others
        ]
        rows.append(np.stack([rng.choice(wanted, 8), rng.choice(wanted, 8), unlike], axis=1))
    triples = torch.from_numpy(np.concatenate(rows)[..., LOOKS]).float()

    def loss() -> Tensor:
        some = triples[rng.integers(len(triples), size=512)]
        some = some + JITTER * torch.randn(some.shape)
        return entropy(net(some[:, :1], some[:, 1:]), torch.tensor([1.0, 0.0]).expand(len(some), 2))

    _fit(net, loss, 2500, 0.05)
    given = {"one": torch.zeros(3, 1, len(LOOKS)), "other": torch.zeros(1, 2, len(LOOKS))}
    write_onnx(net, given, ["odds"], {"one": [0], "other": [1], "odds": [0, 1]}, "likeness")


def train_judge(movies: list[Marked], rng: np.random.Generator) -> None:
    cases, members = _in_range(movies), [Judge() for _ in range(MEMBERS)]

    def loss(judge: Judge) -> Tensor:
        some = [cases[k] for k in rng.integers(len(cases), size=32)]
        rows = [rng.permutation(len(marks))[:96] for _, marks in some]
        traits, marks = (
            _padded([case[k][own] for case, own in zip(some, rows, strict=True)]) for k in (0, 1)
        )
        known = _padded([np.ones(len(own)) for own in rows])
        traits += JITTER * torch.randn(len(some), 1, TRAITS) * (torch.arange(TRAITS) > 0)
        counted = known * (marks != EITHER)
        losses = entropy(judge(traits, traits, known), marks.clamp(min=0), reduction="none") * counted
        return (losses.sum(1) / (counted.sum(1) + 4).sqrt()).mean()

    for judge in members:
        _fit(judge, partial(loss, judge), 10 * len(cases) // 32, 0.05)
    given = {"traits": torch.zeros(3, TRAITS), "kind": torch.zeros(5, TRAITS)}
    write_onnx(Committee(members), given, ["odds"], {name: [0] for name in (*given, "odds")}, "judge")


def _f1(proposal: Proposal, marks: np.ndarray, wanted: int) -> float:
    hits, false = (np.count_nonzero(marks[proposal.chance > 0.5] == mark) for mark in (WANTED, FALSE))
    return 2 * hits / (hits + false + wanted) if false + wanted else 1.0


def _case(movie: Marked) -> tuple[np.ndarray, ...]:
    """Give the chooser's inputs, each proposal's F1, and what choosing it is worth."""
    proposals = [
        Proposal(s, expit(judged(s.detections.traits, kind_of(s.detections.traits)))) for s in movie.surveys
    ]
    scores = [
        _f1(proposal, marks, movie.wanted) for proposal, marks in zip(proposals, movie.marks, strict=True)
    ]
    worth = list(scores)
    if movie.spots:
        proposals.append(movie.spots)
        scores.append(_f1(movie.spots, movie.spot_marks, movie.wanted))
        worth.append(scores[-1] + SPOTS_FIRST * (1 if movie.family == "spots" else -1))
    return *described(proposals), np.array(scores), np.array(worth)


def train_chooser(movies: list[Marked], held_out: list[Marked], rng: np.random.Generator) -> None:
    cases = [_case(movie) for movie in movies]
    each, pairs, scores, worth = (_padded([case[k] for case in cases], 2 if k == 1 else 1) for k in range(4))
    known = _padded([np.ones(len(case[2])) for case in cases])
    spread, members = (
        each[known > 0].std(0),
        [Chooser(each.shape[-1], pairs.shape[-1]) for _ in range(MEMBERS)],
    )
    for chooser in members:

        def loss(chooser: Chooser = chooser) -> Tensor:
            rows = torch.from_numpy(rng.integers(len(cases), size=32))
            noise = torch.randn(len(rows), 1, len(spread)) + torch.randn(each[rows].shape)
            quality, right = chooser(each[rows] + JITTER * spread * noise, pairs[rows], known[rows]).unbind(
                -1
            )
            chosen = (4 * quality - 1e4 * (1 - known[rows])).softmax(-1)
            fitted = entropy(quality, scores[rows], reduction="none") * known[rows] / 3
            fitted += entropy(right, (scores[rows] > RIGHT).float(), reduction="none") * (
                known[rows] / 10 + chosen.detach()
            )
            return (fitted - 4 * chosen * worth[rows]).sum(1).mean()

        _fit(chooser, loss, EPOCHS * len(cases) // 32, 0.1)
    committee = Committee(members)
    given = {"each": each[0], "pairs": pairs[0]}
    write_onnx(committee, given, ["verdicts"], {"each": [0], "pairs": [0, 1], "verdicts": [0]}, "chooser")
    results = []
    for each_of, pairs_of, score, _ in map(_case, held_out):
        verdicts = committee(torch.from_numpy(each_of), torch.from_numpy(pairs_of)).detach().numpy()
        best = verdicts[:, 0].argmax()
        results.append((score[best], score.max(), expit(verdicts[best, 1])))
    score, most, right = np.transpose(results)
    print(f"{len(score)} movies: mean F1 {score.mean():.3f}, and {most.mean():.3f} at best")
    for low, high in zip(bars := [0, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95], [*bars[1:], 1], strict=True):
        if (some := score[(low <= right) & (right < high)]).size:
            shares = f"{np.mean(some > RIGHT):.2f} right, {np.mean(some < 0.8):.2f} under 0.8"
            shares += f", {np.mean(some >= 0.95):.2f} from 0.95"
            print(f"said {low} to {high}: {len(some)} movies, {shares}")


if __name__ == "__main__":
    torch.manual_seed(0)
    paths = sorted(Path(sys.argv[1], "movies").glob("*.pickle"), key=lambda path: int(path.stem))
    every = [Marked(*pickle.loads(path.read_bytes())) for path in paths]
    learned, generator = [movie for k, movie in enumerate(every) if k % 10], np.random.default_rng(0)
    train_likeness(learned, generator)
    train_judge(learned, generator)
    train_chooser(learned, every[::10], generator)
