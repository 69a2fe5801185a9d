"""How the claims on one frame's spots compete."""

from pathline.compiled import lean_inner
from pathline.linking.association.field_of_view import Observations
from pathline.linking.association.gating import Gated, SpotTotals
from pathline.linking.association.graph import Graph


@lean_inner
def compete(observed: Observations, graph: Graph, gated: Gated, totals: SpotTotals) -> None:
    """Each pair's probability given the frames so far, by belief propagation (Williams and Lau, 2014).

    One round is right for two tracks that could swap, and more rounds for chains of claims. The highest
    estimate is kept, because a pair dropped here is lost for good.
    """
    pairs = gated.used[1]
    for pair in range(pairs):
        target = gated.pair_target[pair]
        gated.pair_want[pair], gated.pair_chance[pair] = (
            1 / (graph.birth[target] + observed.clutter[target]),
            0.0,
        )
    for _ in range(3):
        for pair in range(pairs):
            totals.giving[gated.pair_source[pair]], totals.taking[gated.pair_target[pair]] = 0.0, 0.0
        for pair in range(pairs):
            totals.giving[gated.pair_source[pair]] += gated.pair_weight[pair] * gated.pair_want[pair]
        for pair in range(pairs):
            source, weight = gated.pair_source[pair], gated.pair_weight[pair]
            others = max(totals.giving[source] - weight * gated.pair_want[pair], 0.0)
            gated.pair_offer[pair] = weight / (totals.idle[source] + others)
            totals.taking[gated.pair_target[pair]] += gated.pair_offer[pair]
        for pair in range(pairs):
            target, offer = gated.pair_target[pair], gated.pair_offer[pair]
            others = max(totals.taking[target] - offer, 0.0) + graph.birth[target] + observed.clutter[target]
            gated.pair_want[pair] = 1 / others
            gated.pair_chance[pair] = max(gated.pair_chance[pair], offer / (offer + others))
