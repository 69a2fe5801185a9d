"""The verbs that link, and what the other verbs need of them.

link, learn, live    the verbs, for a table, for verified tracks, and for frames as they come
large_file           `link` for a file that is too large to hold
whole                a whole table, linked under the user's model or a learned one
spots                the columns and the clock that a table is linked by
model, outcome       what was learned, and what the user is told of a run
"""

from pathline.pipeline.linking.link import link_table, rivals
from pathline.pipeline.linking.live import link_live
from pathline.pipeline.linking.model import LinkOptions, MotionModel
from pathline.pipeline.linking.outcome import Outcome
from pathline.pipeline.linking.whole import LinkedSpool, learn_ahead, link_spooled

__all__ = [
    "LinkOptions",
    "LinkedSpool",
    "MotionModel",
    "Outcome",
    "learn_ahead",
    "link_live",
    "link_spooled",
    "link_table",
    "rivals",
]
