"""Spots into tracks.

Learn a model with `learn_and_link` (from spots alone) or `model_of_tracks` (from verified tracks). Apply it
with `link_piece` to each of `pieces_of`, and number the tracks with `stitched`. `link_stream` does all that
for a live source.

    spots, model     the input, and all that is learned about it
    schema           a table's columns as that input
    kinematics       the columns and rows that smoothing adds
    census           the counts of tracks and links
    linker           one piece linked under a model
    neighbourhood    nearest neighbours within a frame
    motion/          the switching Kalman filter, its fit and smoother; appearance; shifts, warps, turnover
    association/     gating, the graph of links, belief propagation, the final choice; odd frames
    learning/        samples, first guesses, expectation-maximisation, the choice among models
    lineage/         divisions and merges, as a pass over linked tracks
    counted/         a known number of objects, through touches, crossings and rests
    crowe/           the particle following machine of Crowe (1977)
"""

from pathline.linking.association.chains import chained
from pathline.linking.association.field_of_view import StepMixture
from pathline.linking.association.time_windows import NO_TRACKS, Linked, Piece, Stitcher, stitched
from pathline.linking.association.timeline import NO_EVENTS, Events
from pathline.linking.census import Census, Counts
from pathline.linking.crowe.follower import Followed, follow
from pathline.linking.crowe.residual_law import ResidualLaw, law_of_tracks
from pathline.linking.kinematics import Smoothing
from pathline.linking.learning.coverage import Coverage, Covered
from pathline.linking.learning.estimation import model_of_tracks
from pathline.linking.learning.rates import LONGEST_GAP, Rates
from pathline.linking.learning.relearning import (
    LEARNING_FRAMES,
    LearnedModel,
    learn_and_link,
    learn_from_windows,
    learn_together,
    link_stream,
)
from pathline.linking.learning.sampling import WHEN, window_rows
from pathline.linking.linker import about_how_many_pieces, candidate_links, link_piece, pieces_of
from pathline.linking.model import FlowModel, Limits, Model
from pathline.linking.motion.appearance import Appearance
from pathline.linking.motion.filter import Motion
from pathline.linking.motion.replacement import Replacement
from pathline.linking.motion.smoothing import retimed, smooth_tracks
from pathline.linking.schema import Schema, features_of, limits_of, spots_of
from pathline.linking.spots import Source, Spots, concatenated

__all__ = [
    "LEARNING_FRAMES",
    "LONGEST_GAP",
    "NO_EVENTS",
    "NO_TRACKS",
    "WHEN",
    "Appearance",
    "Census",
    "Counts",
    "Coverage",
    "Covered",
    "Events",
    "FlowModel",
    "Followed",
    "LearnedModel",
    "Limits",
    "Linked",
    "Model",
    "Motion",
    "Piece",
    "Rates",
    "Replacement",
    "ResidualLaw",
    "Schema",
    "Smoothing",
    "Source",
    "Spots",
    "StepMixture",
    "Stitcher",
    "about_how_many_pieces",
    "candidate_links",
    "chained",
    "concatenated",
    "features_of",
    "follow",
    "law_of_tracks",
    "learn_and_link",
    "learn_from_windows",
    "learn_together",
    "limits_of",
    "link_piece",
    "link_stream",
    "model_of_tracks",
    "pieces_of",
    "retimed",
    "smooth_tracks",
    "spots_of",
    "stitched",
    "window_rows",
]
