"""Finds divisions and merges among objects that have been linked. `trace` learns a model and applies it.

graph.py        objects, and edges of three kinds
context.py      each object's velocity, local flow, age and surroundings, from the graph so far
candidates.py   the edges and pairs of edges that are weighed
flicker.py      a segmenter's lapses, which are no divisions
densities.py    scale mixtures, Student's t and hazards, each with its M-step
appearance.py   the evidence of size, brightness, shape and overlap
model.py        each event's likelihood ratio, and the M-step of the whole model
propagation.py  probabilities by belief propagation, and the decision
exchanges.py    pairs of events that could swap their targets
tracing.py      EM, and the pass over a whole table
suspicion.py    a quick test for tables that were linked without lineage
"""

from pathline.linking.lineage.graph import DIVISION, LINK, MERGE, Branching, Graph, Objects
from pathline.linking.lineage.suspicion import suspicion
from pathline.linking.lineage.tracing import trace

__all__ = [
    "DIVISION",
    "LINK",
    "MERGE",
    "Branching",
    "Graph",
    "Objects",
    "suspicion",
    "trace",
]
