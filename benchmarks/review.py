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
from pathline.formats.corrections import Corrections, write_corrections
from pathline.formats.tables import read_table
from pathline.simulation.paths import observed, piped

SHARE = 0.02
RANDOM_DRAWS = 3


def link_set(tracks):
    return set(map(tuple, links_of(tracks).tolist()))


def corrected(truth, looked_at):
    """Link again after the operator has accepted each right link, and cut and re-linked each wrong one."""
    true = link_set(truth)
    leaving, arriving = {link[0]: link for link in true}, {link[1]: link for link in true}
    joined = {
        ends.get(row) for link in looked_at for ends, row in zip((leaving, arriving), link, strict=True)
    }
    corrections = Corrections(sorted(joined - {None}), [link for link in looked_at if link not in true])
    with tempfile.TemporaryDirectory() as folder:
        write_corrections(corrections, truth, Path(folder, "corrections.json"))
        return pathline.link(truth.drop(columns="particle"), corrections=Path(folder, "corrections.json"))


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
    results |= {name: corrected(truth, list(map(tuple, links[k].tolist()))) for name, k in choices.items()}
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
