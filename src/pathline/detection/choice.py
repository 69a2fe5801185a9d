"""Which detector reads a movie.

Spots are kept if they plainly explain it, and the network is then never loaded. Otherwise the network reads a
few frames at every scale, and a learned chooser picks among those proposals and the spots. Its probability
that the pick is right decides the warning. Options and clicks narrow what it may pick.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pathline.detection import doubts, lessons, pointing
from pathline.detection.bodies import learn_circles
from pathline.detection.chosen import Chosen
from pathline.detection.comparison import Proposal
from pathline.detection.hints import Hints, Taught
from pathline.detection.network import NetworkDetector
from pathline.detection.network.filtering import likeness, with_opposites
from pathline.detection.network.survey import judged, kind_of
from pathline.detection.protocol import Detector, sees_colour
from pathline.detection.ranking import Proposals, RankedProposal, selecting
from pathline.detection.sample import Sample
from pathline.detection.spots import WIDTH_IN_SIZES
from pathline.errors import PathlineError
from pathline.threads import thread_map

LEAST_SIDE = 8  # pixels of a frame that can hold a body
SAME_OBJECTS = 0.8  # the F1 from which two proposals are one
CLAIMED = 0.35  # how surely a proposal must have the clicked things, to be kept
UNCLAIMED = 0.08  # and to have anything there at all
LEEWAY = 1.5  # by which an object's likeness to the clicked ones may fall below even,
TRUSTED_LEEWAY = 6.0  # and likewise in the proposal that is chosen anyway, whose objects may vary widely
CLICKED_ODDS = 2.0  # the log-odds to which a clicked object is raised
ALREADY_RIGHT = 0.97  # the F1 on the marks from which there is nothing to teach


class Option(NamedTuple):
    """A detector, and the hints that select it."""

    detector: Detector
    hints: Hints


def choose(sample: Sample, hints: Hints) -> Chosen:
    """Choose the detector for a movie from a sample of its frames, within what the hints allow."""
    return Choice(sample, hints).chosen


class Choice(Proposals):
    """The pick among the proposals, given what the user has said and shown."""

    @cached_property
    def chosen(self) -> Chosen:
        hints = self.hints
        if hints.objects == "circles":
            return self._circles()
        if min(self.sample.frames[0].shape[-2:]) < LEAST_SIDE or (
            hints.objects == "spots" and not hints.examples
        ):
            return self.spots.chosen
        if hints.objects is None and not hints.marked and self.spots.plain:
            return replace(
                self.spots.chosen, blind=not any(len(one.support) for one in self.spots.found.values())
            )
        if hints.taught:
            return self._taught()
        if hints.examples or hints.unwanted:
            return self._pointed()
        best = self.ranking[0]
        return replace(
            self.made(best, self.doubts_of(best)),
            blind=len(best.proposal.sure.size) < len(self.pyramid.probes),
        )

    def options(self) -> Iterator[Option]:
        """Give the chosen detector, and then runners-up whose objects differ from those before them."""
        yield Option(self.chosen, _hints_of(self.chosen.inner))
        if min(self.sample.frames[0].shape[-2:]) < LEAST_SIDE:
            return
        free = Choice(self.sample, Hints(self.hints.false_alarms, mask=self.hints.mask), self.pyramid)
        free = self if self.hints._replace(mask=None) == free.hints._replace(mask=None) else free
        own, shown = _hints_of(self.chosen.inner), list[Proposal]()
        for one in free.ranking:
            if len(one.proposal.sure.size) and all(
                one.proposal.agreement(other) < SAME_OBJECTS for other in shown
            ):
                shown.append(one.proposal)
                detector = free.made(one)
                if (selected := _hints_of(detector.inner)) != own or self.hints.taught or self.hints.examples:
                    yield Option(detector, selected)

    def _circles(self) -> Chosen:
        roomy = min(self.sample.frames[0].shape) >= LEAST_SIDE
        if (circles := learn_circles(self.sample, self.hints) if roomy else None) is None:
            raise PathlineError(
                "No circles were found; leave out --objects circles, or look with `pathline preview`."
            )
        return Chosen(circles, self.hints.mask)

    def _places(self, detector: Detector, place: int) -> np.ndarray:
        """Give what a detector finds in one of the sample's frames, as x + iy."""
        frames = self.sample.colours if sees_colour(detector) else self.sample.frames
        columns = detector.find((frames or self.sample.frames)[place]).columns
        return columns["x"] + 1j * columns["y"]

    def _claim(self, one: RankedProposal) -> tuple[float, float]:
        """Tell how surely a proposal has an object under every wanted click, and how well it suits them."""
        if not one.is_spots:
            found = pointing.clicked(
                self.pyramid, one.scale, one.proposal.survey.detections.traits, self.hints.examples
            )
            return found.claim, found.suited
        width, claim = np.array(WIDTH_IN_SIZES * self.spots.size), float(not self.hints.unwanted)
        for click in self.hints.examples:
            near = pointing.nearness(
                click, self._places(self.spots.detector, click.frame), width, width, np.array(0.0)
            )
            claim = min(claim, near.max(initial=0))
        return claim, one.verdict.quality

    def _pointed(self) -> Chosen:
        """Keep the proposal that is chosen anyway if it has the clicked things, or else the best that has."""
        hints, ranking = self.hints, self.ranking
        claims = [self._claim(ranking[0])]
        if not (trusted := claims[0][0] > CLAIMED):
            claims += thread_map(self._claim, ranking[1:])
        best, (claim, _) = max(zip(ranking, claims, strict=False), key=lambda pair: pair[1][0] * pair[1][1])
        everything = (
            hints.count == len(hints.examples) and len({click.frame for click in hints.examples}) == 1
        )
        counted = np.all(np.bincount(best.proposal.sure.probe, minlength=4) == hints.count)
        if claim < UNCLAIMED or (everything and not (trusted and counted)):
            return self._taught_by_clicks()
        if best.is_spots:
            return self.made(best)
        wanted, unwanted = (
            pointing.clicked(self.pyramid, best.scale, best.proposal.survey.detections.traits, clicks)
            for clicks in (hints.examples, hints.unwanted)
        )
        detector = self.untaught(best)
        if not trusted:  # the kind is that of what is like the clicks, and not of all that this scale shows
            traits = best.proposal.survey.detections.traits
            alike = traits[likeness(traits, wanted.traits) > 0]
            detector = replace(detector, kind=kind_of(np.concatenate([wanted.traits, alike])))
            wanted = wanted._replace(odds=judged(wanted.traits, detector.kind))
        object_filter = detector.object_filter._replace(
            wanted=with_opposites(wanted.traits) if trusted else wanted.traits,
            unwanted=unwanted.traits[unwanted.nearness > UNCLAIMED],
            leeway=TRUSTED_LEEWAY if trusted else LEEWAY,
            lift=0.0 if wanted.odds.min(initial=9) > 0 else CLICKED_ODDS - float(wanted.odds.min()),
        )
        return self.with_network(
            replace(detector, object_filter=object_filter), self.doubts_of(best) if trusted else []
        )

    def _taught_by_clicks(self) -> Chosen:
        """Take the clicks for all the objects of their frames. That finds only what is much like them."""
        clicks = self.hints.examples
        taught = [
            Taught(
                place, np.array([complex(c.x, c.y) for c in clicks if c.frame == place]), np.zeros(0, complex)
            )
            for place in sorted({click.frame for click in clicks})
        ]
        return self._fitted(self.hints._replace(taught=tuple(taught)))

    def _taught(self) -> Chosen:
        """Keep what is chosen anyway if it has the marks already; else teach the network."""
        usual = Choice(self.sample, self.hints._replace(taught=()), self.pyramid)
        found = [self._places(usual.chosen, one.frame) for one in self.hints.taught]
        reach = max(2 * usual.chosen.settings()["spot size"], 2)
        hints = self.hints._replace(
            taught=tuple(map(partial(lessons.completed, reach=reach), self.hints.taught, found))
        )
        agreed = lessons.agreement(found, hints, reach)
        edits = any(one.deleted is not None for one in self.hints.taught)
        if agreed.f1 >= (1 if edits else ALREADY_RIGHT) and not usual.chosen.doubts:
            return usual.chosen
        return self._fitted(hints)

    def _fitted(self, hints: Hints) -> Chosen:
        pyramid = self.pyramid.prepared()
        scale = lessons.scale_for(pyramid, hints, list(filter(self.allows, pyramid.scales)))
        detector, reach = lessons.taught_detector(pyramid, hints, scale)
        chosen = self.with_network(detector, [])
        agreed = lessons.agreement([self._places(chosen, one.frame) for one in hints.taught], hints, reach)
        return replace(chosen, doubts=tuple(doubts.of_lesson(*agreed)))


def _hints_of(detector: Detector) -> Hints:
    settings = detector.settings()
    if isinstance(detector, NetworkDetector):
        return selecting(detector.levels[0].scale)
    if not detector.sees_objects:
        return Hints(objects="spots")
    own = Hints(objects="spots", dark=settings["spots"] == "dark", size=settings["spot size"])
    if settings.get("outline") == "free":
        return own._replace(objects="bodies", background=settings["background"])
    return own._replace(objects="circles") if "outline" in settings else own
