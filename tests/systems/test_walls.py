"""Walls, on a machine that always works on its backlog: an M/M/1 queue, whose every figure is known."""

import numpy as np
import pytest

from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import UnstableError
from lpmdp.mdp.policy import from_codes
from lpmdp.systems.backorder.build import build
from lpmdp.systems.backorder.parameters import Box
from lpmdp.systems.queues.walls import PATIENCE, Walls, may_diverge, wall_error
from lpmdp.truncation.base import Goal
from tests.support import backorder


def queue(load, depth, working=True):
    mdp = build(backorder((load, 1, 1, 1)), Box(lower=(-depth,), upper=(0,)))
    (level,) = mdp.grid.mesh()
    return evaluate(from_codes(mdp, np.where(working & (level < 0), 1, 0)))


def settle(walls, load, working=True):
    for _ in range(10):
        deeper = walls.deepened(queue(load, walls.depths[0], working), 1e-8)
        if deeper is walls:
            break
        assert walls.depths[0] < deeper.depths[0] <= 2 * walls.depths[0] + 1
        walls = deeper
    return walls


@pytest.mark.parametrize(("load", "depth"), [(0.3, 8), (0.5, 15), (0.8, 40), (0.95, 200)])
def test_the_estimate_is_close_to_the_true_error(load, depth):
    evaluation = queue(load, depth)
    assert 0.9 < wall_error(evaluation) / (load / (1 - load) - evaluation.cost) < 1.3


@pytest.mark.parametrize("load", [0.3, 0.8, 0.95])
def test_deepening_meets_the_tolerance_without_going_far_beyond(load):
    (depth,) = settle(Walls((4,), [1 / (1 - load)]), load).depths
    errors = [1 - queue(load, n).cost * (1 - load) / load for n in (depth, 2 * depth // 3)]
    assert errors[0] < 1e-8 < errors[1]


def test_a_queue_that_stays_at_its_wall_is_called_unstable():
    with pytest.raises(UnstableError, match=r"100\.0% of the time"):
        settle(Walls((4,), [2.0]), 0.5, working=False)


@pytest.mark.parametrize("reaches", [None, [1000 / PATIENCE]])
def test_it_is_not_judged_without_a_reach_or_before_its_patience_ends(reaches):
    walls = Walls((4,), reaches)
    for _ in range(6):
        walls = walls.deepened(queue(0.5, walls.depths[0], working=False), 1e-8)
    assert walls.depths[0] > 200


def test_only_a_rule_under_average_cost_may_diverge():
    model = backorder((0.5, 1, 1, 1))
    assert may_diverge(model, Goal(optimises=False))
    assert not may_diverge(model, Goal())
    assert not may_diverge(model.discounted(0.1), Goal(optimises=False))
