import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpmdp
from lpmdp.dp.evaluation import evaluate
from lpmdp.mdp.bellman import Potential, bracket
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import checked
from tests.support import every_policy, random_table


@given(seed=st.integers(0, 10**6), factor=st.sampled_from([None, 0.8]))
def test_the_bracket_holds_for_any_vector(seed, factor):
    rows = random_table(seed, multichain=seed % 2)
    mdp = lpmdp.solve(lpmdp.MDP.from_transitions(rows, discount_factor=factor), method="pi").policy.mdp
    policy, truth = Policy(mdp, mdp.offsets[:-1]), every_policy(rows, factor)
    lower, upper = bracket(policy, Potential.of(np.random.default_rng(seed).normal(0, 3, mdp.size)))
    assert lower <= min(values[0] for values in truth.values()) + 1e-12
    assert upper >= truth[tuple(policy.values())][0] - 1e-12


def test_a_policy_that_is_not_optimal_never_becomes_an_optimum(solved):
    mdp = solved("maintenance").policy.mdp
    evaluation = evaluate(Policy(mdp, mdp.offsets[:-1]))
    with pytest.raises(lpmdp.ConvergenceError, match="the tolerance allows"):
        checked(evaluation, bracket(evaluation.policy, evaluation.potential), 1e-8, "pi", iterations=1)
