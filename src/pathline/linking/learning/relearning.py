"""Learning again, where samples missed a kind of motion or a live scene has changed."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeVar

from pathline.linking.association.time_windows import Linked, pieces
from pathline.linking.learning.coverage import Coverage
from pathline.linking.learning.estimation import learn_model
from pathline.linking.learning.rates import USUAL_GAP
from pathline.linking.learning.sampling import sample_round, samples_in, samples_of
from pathline.linking.linker import link_piece
from pathline.linking.model import Limits, Model
from pathline.linking.spots import Source, Spots, concatenated

# Times that the model may be learned again, with a sample from where it did worst.
MOST_REPEATS = 3
# Live: the frames with spots that the motion is learned from.
LEARNING_FRAMES = 30
# Live: frames of context to either side. Twice as many are decided at a time: the lag is three times this.
MARGIN = 6
# Live: the motion is learned again from the latest frames, at these counts of cores.
RELEARN_EARLY = (4, 12)
# Live: after that, it is learned again once in this many cores.
RELEARN_EVERY = 40


class Checked(Protocol):
    """The links of a whole input, wherever they are kept."""

    coverage: Coverage


Result = TypeVar("Result", bound=Checked)


class LearnedModel(NamedTuple):
    """Samples, their model, and the share of their spots that it leaves unlinked."""

    samples: list[Spots]
    model: Model | None
    usual: float


def learn_from_windows(windows: list[Spots], count: int, limits: Limits) -> LearnedModel | None:
    """Learn from two windows, before the rest of about `count` spots is known. Returns None on failure."""
    samples = samples_in(windows, count)
    model, usual = learn_model(samples, windows[0], limits)
    return LearnedModel(samples, model, usual) if model else None


def learn_together(movies: list[Spots], limits: Limits) -> Model | None:
    """Learn one model from a sample of each of several movies."""
    samples = [sample_round(spots, 0.5, 0.5) for spots in movies]
    samples.sort(key=len, reverse=True)  # the first seeds the model
    return learn_model(samples, samples[0], limits)[0]


def learn_and_link(
    spots: Source,
    limits: Limits,
    link_all: Callable[[Model | None], Result],
    learned: LearnedModel | None = None,
) -> tuple[Model | None, Result]:
    """Learn from samples and link. Should the samples have missed a kind of motion, add one and try again."""
    if learned is None:
        samples = samples_of(spots) if len(spots) else []
        learned = LearnedModel(samples, *learn_model(samples, spots, limits))
    samples, model, usual = learned
    frames = 0
    while (
        model and frames < (wanted := _frames_for_gaps(model, limits)) and sum(map(len, samples)) < len(spots)
    ):
        samples, frames = samples_of(spots, wanted), wanted
        model, usual = learn_model(samples, spots, limits)
    links = link_all(model)
    for _ in range(MOST_REPEATS if sum(map(len, samples)) < len(spots) else 0):
        if (sample := links.coverage.troubled_sample(spots, usual)) is None:
            break
        samples = [sample, *samples]
        other = learn_model(samples, spots, limits)[0]
        relinked = link_all(other)
        if relinked.coverage.expected_right <= links.coverage.expected_right:
            break
        model, links = other, relinked
    return model, links


def _frames_for_gaps(model: Model, limits: Limits) -> int:
    """Return the frames that samples need if particles blink for long, or else 0."""
    allowed = len(model.rates.gaps)
    return 2 * allowed if limits.max_gap is None and allowed > 1 + USUAL_GAP else 0


def link_stream(chunks: Iterable[Spots], given: Model | None, limits: Limits) -> Iterator[Linked]:
    """Link whole frames as they come. With no model given, the first chunk is the first to learn from."""
    recent: deque[Spots] = deque(maxlen=LEARNING_FRAMES)

    def remembered() -> Iterator[Spots]:
        for chunk in filter(len, chunks):
            recent.extend(chunk[start:stop] for start, stop in pairwise(chunk.first))
            yield chunk

    model = given
    for count, piece in enumerate(pieces(remembered(), 1, MARGIN, MARGIN)):
        if not given and (count in RELEARN_EARLY or count % RELEARN_EVERY == 0):
            latest = concatenated(list(recent))
            model = learn_model(samples_of(latest), latest, limits)[0] or model
        yield link_piece(piece, model, limits)
