"""A relaxation's bound never passes the optimum, and reaches it where nothing that matters is left out."""

from contextlib import suppress

import numpy as np
import pytest

import lpmdp
from lpmdp.bounds.bound import NoBound
from lpmdp.bounds.relaxation import relaxed_bound
from lpmdp.bounds.relaxation.budget import Budget
from lpmdp.bounds.relaxation.intervals import Interval, enclose
from lpmdp.bounds.relaxation.scores import Relaxation
from lpmdp.bounds.relaxation.sweeps import swept
from lpmdp.bounds.relaxation.terms import Terms
from lpmdp.language.nodes import COMPARISONS, FALLIBLE, SAFE, Values, node, number, variable
from tests.bounds.relaxed_models import random_model

SMALL = 0.003
"""An effort at which a small model's walls are near."""


def seeds(default, slow):
    return [*range(default), *(pytest.param(k, marks=pytest.mark.slow) for k in range(default, slow))]


def relaxation(model, kept, width):
    return Relaxation(Terms(model.dynamics), kept, width, Budget(1e10, 1e7))


def bound_of(model, kept, width, sweeps=300):
    own = relaxation(model, kept, width)
    return swept(own, Budget(sweeps * own.work, 1e7)).bound


def optimum(model):
    return model.dynamics.sign * lpmdp.solve(model).cost


def any_choice(model, rng):
    """Some variables to keep, and a width."""
    ranges = Terms(model.dynamics).ranges
    kept = [name for name in "xyz" if rng.random() < 0.7 and not ranges[name].is_point]
    return kept, int(rng.integers(2, 7))


def queue(arrival=0.5, **keys):
    events = {
        "arrive": {"rate": arrival, "update": {"x": "x + 1"}},
        "serve": {"rate": "run * (x > 0)", "update": {"x": "x - 1"}},
    }
    given = {"state": {"x": {"min": 0}}, "decisions": {"run": [0, 1]}, "costs": {"jobs": "x"}}
    return lpmdp.Events(**(given | keys | {"events": events | keys.get("events", {})}))


def shop(**keys):
    given = {
        "state": {"x": {"min": 0}},
        "decisions": {"order": {"min": 0, "max": 3}},
        "random": {"d": "poisson(1)"},
        "update": {"x": "max(x - d, 0) + order"},
        "costs": {"holding": "x"},
    }
    return lpmdp.Periods(**(given | keys))


@pytest.mark.parametrize("operation", [*SAFE, *FALLIBLE, *COMPARISONS, "if", "item", "table"])
def test_an_interval_holds_every_value(operation):
    rng, (x, y) = np.random.default_rng(0), map(variable, "xy")
    root = {
        "if": node("if", x, y, number(2)),
        "item": node("item", x, y, number(1), x),
        "table": node("item", x, *map(number, [3, -1, 4, 0])),
    }.get(operation) or node(
        operation, *(x, y)[: 1 + (operation not in ["abs", "floor", "ceil", "sqrt", "exp", "log"])]
    )
    points = rng.choice([-40, -3, -2, -1, -0.5, 0, 0.1, 1, 2, 3, 40], (2, 3, 5000))
    low, inside, high = np.sort(points, axis=1).swapaxes(0, 1)
    low, high = np.where(low == -40, -np.inf, low), np.where(high == 40, np.inf, high)
    found = enclose(root, {name: Interval(low[k], high[k]) for k, name in enumerate("xy")})
    values = Values(5000, {x: inside[0], y: inside[1]})[root]
    assert (np.isnan(values) | ((found.low <= values) & (values <= found.high))).all()
    assert (np.isnan(values) | found.is_point)[(low == high).all(axis=0)].all()


@pytest.mark.parametrize("seed", seeds(6, 300))
def test_no_true_pair_scores_less_than_its_clamped_state_for_any_h(seed):
    rng, model = np.random.default_rng(seed), random_model(seed, endless=seed % 3 > 0)
    dynamics, (kept, width) = model.dynamics, any_choice(model, rng)
    own = relaxation(model, kept, width)
    h = rng.normal(size=own.shape) * 5

    def at(values, states):
        columns = dict(zip("xyz", states, strict=True))
        return values[tuple(np.clip(columns[k], box[0], box[-1]) - box[0] for k, box in own.boxes.items())]

    anywhere = rng.integers(-9, 10, (3, 150)) * rng.choice([1, 1, 1, 1000], (3, 150))
    states = np.array([x.clip(*own.terms.ranges[k]) for k, x in zip("xyz", anywhere, strict=True)], np.int32)
    owners, actions = dynamics.pairs(states)
    states, discount = states[:, owners], dynamics.criterion.discount
    moves = dynamics.moves(states, actions)
    rises = moves.rates * (at(h, moves.targets) - at(h, states[:, moves.pairs]))
    drift = np.bincount(moves.pairs, rises, len(owners)) * (1 - discount * (dynamics.time == "discrete"))
    scores = dynamics.cost(states, actions) + drift - discount * at(h, states)
    assert (at(own.scores(h), states) <= scores).all()


@pytest.mark.parametrize("seed", seeds(3, 120))
def test_the_bound_never_passes_the_optimum_of_a_finite_model(seed):
    rng, model = np.random.default_rng(seed), random_model(seed)
    best = optimum(model) + 1e-7
    assert bound_of(model, *any_choice(model, rng)) <= best
    with suppress(NoBound):
        assert relaxed_bound(model.dynamics, SMALL).value <= best
    if model.dynamics.criterion.discount:
        whole = [name for layer in Terms(model.dynamics).layers for name in layer]
        assert bound_of(model, whole, 8, sweeps=2000) == pytest.approx(best, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "admission",
        "assemble-to-order",
        "changeover",
        "dual-sourcing",
        "lead-time",
        "modulated-demand",
        "multi-product",
        "perishable",
        "rationing",
        "serial",
    ],
)
def test_the_bound_is_just_below_the_optimum_of_an_endless_model(name):
    model = lpmdp.load(name)
    assert -1e-6 <= optimum(model) - relaxed_bound(model.dynamics, 0.3).value < 2e-3


def test_ignoring_the_newest_orders_gives_the_optimum_at_a_shorter_lead_time():
    long = lpmdp.load("pipeline", changes={"lead_time": 10})
    shorter = 4.395295  # from solving the model at lead time 2
    assert bound_of(long, ["stock", "due[1]"], 30) == pytest.approx(shorter, abs=1e-5)


@pytest.mark.slow
def test_a_small_effort_keeps_a_few_orders_and_gives_the_same_bound_each_time():
    long = lpmdp.load("pipeline", changes={"lead_time": 10})
    found = relaxed_bound(long.dynamics, 0.002)
    assert 4.5 < found.value < 4.87
    assert "of the 10 variables" in found.method
    assert found == relaxed_bound(long.dynamics, 0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "at_lead_time_6"),
    [({"penalty": 4}, 4.872515), ({"penalty": 19, "largest_order": 9}, 9.647877)],
)
def test_a_long_pipeline_is_bounded_at_the_default_effort(changes, at_lead_time_6):
    model = lpmdp.load("pipeline", changes={"lead_time": 10, **changes})
    assert relaxed_bound(model.dynamics).value > at_lead_time_6 - 1e-3


def test_a_queue_is_bounded_closely():
    assert 0.999 < relaxed_bound(queue().dynamics, 0.03).value <= 1


FAR = 10**6
RESET = {"rate": "run * (x > 50)", "update": {"x": 0}, "reward": 1e4}


@pytest.mark.parametrize(
    ("model", "achievable"),
    [
        (queue(costs={"jobs": f"x if x < {FAR} else 0.25"}), 0.25),
        (queue(costs={"jobs": "min(x, 5)"}, rewards={"prize": f"9 * (x > {FAR})"}), -4),
        (queue(costs={"jobs": "x * exp(-x / 1000)"}), 0),
        (
            queue(
                costs={"jobs": "min(x, 5)"},
                rewards={"prize": "9 * cash"},
                decisions={"run": [0, 1], "cash": [0, 1]},
                allowed=[f"x > {FAR} or not cash"],
            ),
            -4,
        ),
        # A cycle takes 104 units of time or less, and costs less than 3,000.
        (queue(events={"reset": RESET}), -60),
        (shop(rewards={"prize": "1e40 * (d > 30)"}), -1e5),
        (shop(update={"x": f"{FAR} if d > 30 or x == {FAR} else 1"}, costs={"holding": "x == 1"}), 0),
    ],
    ids=["falling cost", "far reward", "fading cost", "far action", "far jump", "rare reward", "rare jump"],
)
def test_what_happens_far_out_is_counted(model, achievable):
    assert bound_of(model, ["x"], 12, sweeps=100) <= achievable


def test_a_jump_or_a_rate_may_grow_with_the_state():
    halving = queue(2, events={"serve": {"rate": "run", "update": {"x": "x // 2"}}})
    assert 3.5 < bound_of(halving, ["x"], 30) <= optimum(halving)
    servers = queue(2, events={"serve": {"rate": "x", "update": {"x": "x - 1"}}})
    assert 1.99 < bound_of(servers, ["x"], 12) <= 2


def test_a_reward_may_grow_with_an_endless_draw():
    model = shop(rewards={"sales": "3 * min(d, x)"}, costs={"holding": "x", "ordering": "0.1 * order"})
    assert -1e-6 < optimum(model) - bound_of(model, ["x"], 12) < 1e-4


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (shop(stages=3), "the process ends"),
        (queue(until="x > 3"), "the process ends"),
        (queue(rewards={"prize": f"2 * max(x - {FAR}, 0)"}), "what rewards.prize can gain"),
        (queue(costs={"jobs": f"x < {FAR}"}), "the least cost of any state"),
        (shop(rewards={"prize": "d * x"}), "what rewards.prize can gain"),
        (shop(rewards={"prize": "exp(d)"}), "what rewards.prize can gain"),
    ],
)
def test_a_refusal_gives_its_cause(model, cause):
    with pytest.raises(NoBound, match=cause):
        relaxed_bound(model.dynamics, SMALL)


def test_too_little_effort_gives_no_bound():
    with pytest.raises(NoBound, match="no relaxation of it fits"):
        relaxed_bound(queue().dynamics, 1e-9)


@pytest.mark.slow
def test_durations_are_bounded_only_if_their_ticks_are_exact():
    serve = {"when": "run and x > 0", "duration": "fixed(1)", "update": {"x": "x - 1"}}
    # Pollaczek and Khinchine's mean for M/D/1.
    assert 0.7 < relaxed_bound(queue(events={"serve": serve}).dynamics, 0.05).value <= 0.75
    with pytest.raises(NoBound, match="phases"):
        relaxed_bound(queue("1 / (1 + x) + x", events={"serve": serve}).dynamics)
