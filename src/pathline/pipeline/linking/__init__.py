"""The verbs that link, and what the other verbs need of them.

link, learn, live    the verbs, for a table, for verified tracks, and for frames as they come
spooled, fragments   a table too large to hold, and its links, which stay where they were made
head_start           the motion learned while a long movie is still being searched
spots                from a user's table to the linker's arrays
pieces               the linker's pieces, run on threads or a cluster
model, outcome       what was learned, and what the user is told of a run
kinematics, census   the columns that smoothing adds; the counts of tracks and links
long_kinematics      those columns for a table too large to hold
"""

from pathline.pipeline.linking.census import Census, Counts, Totals
from pathline.pipeline.linking.fragments import Core
from pathline.pipeline.linking.head_start import HeadStart
from pathline.pipeline.linking.link import link_table, rivals
from pathline.pipeline.linking.live import link_live
from pathline.pipeline.linking.long_kinematics import with_kinematics
from pathline.pipeline.linking.model import LinkOptions, MotionModel
from pathline.pipeline.linking.outcome import Outcome
from pathline.pipeline.linking.spooled import Contents, LinkedSpool, SpooledTable

__all__ = [
    "Census",
    "Contents",
    "Core",
    "Counts",
    "HeadStart",
    "LinkOptions",
    "LinkedSpool",
    "MotionModel",
    "Outcome",
    "SpooledTable",
    "Totals",
    "link_live",
    "link_table",
    "rivals",
    "with_kinematics",
]
