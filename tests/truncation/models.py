"""Seeded random models with unbounded variables, each with a box so large that it no longer matters."""

import numpy as np

import lpmdp
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.truncation.expansion import expand
from lpmdp.truncation.first import reachable
from lpmdp.truncation.restricted import InBox

SWITCH = {"min": 0, "max": 1}


def queue(load, **keys):
    """M/M/1 with a server that may rest. The optimum is load / (1 - load)."""
    return lpmdp.Events(
        state={"n": {"min": 0}},
        decisions={"work": SWITCH},
        events={
            "arrival": {"rate": load, "update": {"n": "n + 1"}},
            "service": {"when": "n > 0", "rate": "work", "update": {"n": "n - 1"}},
        },
        **{"costs": {"waiting": "n"}, **keys},
    )


def tandem(load, first=1.0, holding=2.0, backorder=4.0, **keys):
    return lpmdp.Events(
        state={"wip": {"min": 0}, "stock": {}},
        decisions={"first": SWITCH, "second": SWITCH},
        allowed="wip > 0 or second == 0",
        events={
            "sale": {"rate": load, "update": {"stock": "stock - 1"}},
            "one": {"rate": f"{first} * first", "update": {"wip": "wip + 1"}},
            "two": {"rate": "second", "update": {"wip": "wip - 1", "stock": "stock + 1"}},
        },
        costs={"all": f"wip + {holding} * max(stock, 0) + {backorder} * max(-stock, 0)"},
        measures={"fill_rate": "stock > 0"},
        **keys,
    )


def _depth(load):
    return int(36 / -np.log(load))


def _random_tandem(rng, load):
    model = tandem(load, rng.uniform(1, 2), rng.uniform(1.1, 3), rng.uniform(1, 30))
    return model, {"wip": (0, _depth(load) // 2 + 10), "stock": (-_depth(load), _depth(load) // 4 + 10)}


def _random_batches(rng, load):
    """One queue with batch arrivals, a dear fast server, a start-up cost and a cost that may be quadratic."""
    size, power = int(rng.integers(1, 5)), int(rng.integers(1, 3))
    model = lpmdp.Events(
        state={"n": {"min": 0}, "on": SWITCH},
        decisions={"speed": {"min": 0, "max": 2}},
        on_decision={
            "update": {"on": "speed > 0"},
            "cost": f"{rng.uniform(0, 200)} * (speed > 0 and not on)",
        },
        events={
            "arrival": {"rate": load / size, "update": {"n": f"n + {size}"}},
            "service": {"when": "n > 0", "rate": "speed / 2", "update": {"n": "n - 1"}},
        },
        costs={
            "waiting": f"{10 ** rng.uniform(-2, 0)} * n ** {power}",
            "power": f"{rng.uniform(0, 9)} * speed ** 2",
        },
    )
    return model, {"n": (0, 4 * _depth(load) + 1500)}


def _random_changeovers(rng, load):
    share, backorders = rng.uniform(0.2, 0.8), rng.uniform(2, 20, 2)
    model = lpmdp.Events(
        state={"a": {}, "b": {}, "tooled": ["a", "b"]},
        decisions={"tool": ["a", "b"], "run": SWITCH},
        on_decision={"update": {"tooled": "tool"}, "cost": f"{rng.uniform(0, 60)} * (tool != tooled)"},
        events={
            "sell_a": {"rate": load * share, "update": {"a": "a - 1"}},
            "sell_b": {"rate": load * (1 - share), "update": {"b": "b - 1"}},
            "make": {"rate": "run", "update": {"a": "a + (tooled == 'a')", "b": "b + (tooled == 'b')"}},
        },
        costs={"all": f"max(a, 0) + max(b, 0) + {backorders[0]} * max(-a, 0) + {backorders[1]} * max(-b, 0)"},
    )
    return model, dict.fromkeys("ab", (-_depth(load), _depth(load) // 5 + 20))


def _random_capacity(rng, load):
    """Periodic ordering up to a capacity, with a fixed cost and backlog."""
    capacity = int(rng.integers(3, 8))
    law = rng.choice(["poisson", "geometric"])
    model = lpmdp.Periods(
        state={"x": {}},
        decisions={"order": {"min": 0, "max": capacity}},
        random={"demand": f"{law}({load * capacity})"},
        update={"x": "x + order - demand"},
        costs={
            "ordering": f"{rng.uniform(0, 50)} * (order > 0)",
            "stock": f"max(x, 0) + {rng.uniform(2, 40)} * max(-x, 0)",
        },
    )
    depth = _depth(load) * (capacity if law == "geometric" else 1) + 200
    return model, {"x": (-depth, depth // 4 + 50)}


FAMILIES = (_random_batches, _random_capacity, _random_tandem, _random_changeovers)


def random_case(seed, heaviest):
    """A model, a large box for it, and a tolerance."""
    rng = np.random.default_rng(seed)
    family = seed % len(FAMILIES)
    load = rng.uniform(0.3, heaviest[family])
    model, box = FAMILIES[family](rng, load if rng.random() < 0.5 else heaviest[family])
    if rng.random() < 0.25:
        rate = 10 ** rng.uniform(-3, -1)
        model = model.discounted(rate=rate) if model.model == "events" else model.discounted(factor=1 - rate)
    return model, box, 10.0 ** -rng.integers(2, 8)


def in_box(model, box):
    """The optimum when the variables stop at the ends of the box. No price or estimate enters it."""
    boxed = InBox(model.dynamics, box)
    expansion, moves = expand(boxed, reachable(boxed, ""), "")
    return policy_iteration(expansion.mdp(moves), 1e-9)
