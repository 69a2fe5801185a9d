"""How many errors an operator removes by correcting 2 % of the links.

    python benchmarks/review.py [TRUTH.csv]

TRUTH.csv has frame, x, y and the true particle (-1 for clutter). Without it, a dense pipe flow is simulated.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import print_table

import pathline
from pathline.assignment.chains import links_of
from pathline.assignment.edits import Edits
from pathline.formats.corrections import write_corrections
from pathline.formats.tables import read_table
from pathline.pipeline.linking import rivals
from pathline.simulation.paths import observed, piped

SHARE = 0.02
RANDOM_DRAWS = 3


def link_set(tracks):
    return set(map(tuple, links_of(tracks).tolist()))


def corrected(tracks, true, looked_at):
    """Accept each right link, and cut each wrong one and join its spots to their true partners.

    As on the page, a join that breaks two links joins the ends that they leave, if that link was weighed.
    """
    leaving, arriving = {link[0]: link for link in true}, {link[1]: link for link in true}
    weighed = set(map(tuple, rivals(tracks)[["before", "after"]].to_numpy().tolist()))
    after, joined, cut = dict(link_set(tracks)), set(), {link for link in looked_at if link not in true}
    before = {later: earlier for earlier, later in after.items()}

    def join(earlier, later):
        for broken in ((earlier, after.pop(earlier, None)), (before.pop(later, None), later)):
            before.pop(broken[1], None), after.pop(broken[0], None), joined.discard(broken)
        after[earlier], before[later] = later, earlier
        joined.add((earlier, later))

    for link in looked_at:
        if link in cut and after.get(link[0]) == link[1]:
            del after[link[0]], before[link[1]]
            joined.discard(link)
        for earlier, later in filter(None, (leaving.get(link[0]), arriving.get(link[1]))):
            left = before.get(later), after.get(earlier)
            join(earlier, later)
            if left in weighed and left not in cut | {(earlier, later)}:
                join(*left)
    edits = Edits(np.array(sorted(joined)), np.array(sorted(link_set(tracks) - set(after.items()))))
    with tempfile.TemporaryDirectory() as folder:
        write_corrections(edits, tracks, Path(folder, "corrections.json"))
        return pathline.correct(tracks, Path(folder, "corrections.json"))


def main():
    rng = np.random.default_rng(0)
    if sys.argv[1:]:
        truth = read_table(sys.argv[1])
    else:
        truth = observed(piped(rng, 1250, 55, (1000, 400)), rng, noise=0.3, missed=0.03, clutter=0.02)
    tracks, true = pathline.link(truth.drop(columns="particle")), link_set(truth)
    links = links_of(tracks)
    count, at_first = round(SHARE * len(links)), len(link_set(tracks) ^ true)
    choices = {"least sure": np.argsort(tracks["confidence"].to_numpy()[links[:, 1]])[:count]}
    choices |= {f"random, draw {k + 1}": rng.permutation(len(links))[:count] for k in range(RANDOM_DRAWS)}
    results = {"none": tracks}
    results |= {
        name: corrected(tracks, true, list(map(tuple, links[k].tolist()))) for name, k in choices.items()
    }
    print(f"{len(links):,} links, of which the operator sees {count:,}.\n")
    print_table(
        [
            {
                "links corrected": name,
                "false links": len(found - true),
                "missing links": len(true - found),
                "errors removed": f"{1 - len(found ^ true) / at_first:.1%}",
            }
            for name, found in zip(results, map(link_set, results.values()), strict=True)
        ]
    )


if __name__ == "__main__":
    main()
