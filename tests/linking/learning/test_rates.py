import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from pathline.linking.learning.rates import weigh_evidence


@pytest.mark.parametrize("faint", [0.001, 0.03, 0.08, 0.5, 0.98])
def test_the_weight_of_evidence_is_the_optimum_however_rare_clutter_is(faint):
    rng = np.random.default_rng(0)
    evidence = np.where(rng.random(5000) < faint, rng.normal(-1, 2, 5000), 12.0)
    real = expit(0.5 + 0.8 * evidence + rng.normal(0, 1, 5000))

    def cost(line):
        odds = line[0] + line[1] * evidence
        return np.sum(np.logaddexp(0, odds) - real * odds) + (0.1 * line[0] ** 2 + 3 * (line[1] - 1) ** 2) / 2

    assert weigh_evidence(evidence, real) == pytest.approx(minimize(cost, [0, 1]).x, abs=0.02)
