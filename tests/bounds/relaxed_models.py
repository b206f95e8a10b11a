"""Small random declarations, with expressions of every kind, for the tests of relaxations."""

from random import Random

import lpmdp

LAWS = [
    "poisson(1.2)",
    "geometric(0.4)",
    "uniform(0, 2)",
    "bernoulli(0.3 + 0.4 * (y > 1))",
    "binomial(min(abs(x), 3), 0.4)",
    "poisson(0.5 + (z > 0))",
    "discrete([0, 1, 3], [0.5, 0.3, 0.2]) - 1",
    "normal(1, 0.7)",
]
SHIFTS = [
    "{v} + a - {d}",
    "{v} - {d} + ({w} > 1)",
    "{w}",
    "a",
    "{v} // 2 + {d}",
    "({v} + b) % 3",
    "{v} - b + 1",
]
COSTS = [
    "abs({v} - 2)",
    "0.3 * ({v} - {d}) ** 2",
    "2 * ({v} == 0) + 0.5 * a",
    "sqrt(abs({v} + {w}))",
    "[3, 0, 1][a] * ({v} < 3)",
    "max({d} - {v}, 0) / (1 + b)",
    "log(2 + abs({v})) if b else 1",
]
REWARDS = ["min({d}, {v}, 4) * ({v} > 0)", "3 * ({v} > 3) * b", "exp(-abs({w}))", "a / (1 + abs({v}))"]
RATES = ["0.7", "a", "b + 0.2", "min(abs({v}), 2)", "1 / (1 + abs({w}))", "0.5 * ({w} > 0)", "0.3 * abs({v})"]
ENDLESS = [{"min": 0}, {}, {"max": 4}]


def random_model(seed, endless=False):
    """Periods or events, under average or discounted cost. If `endless`, x and y lack a bound."""
    rng = Random(seed)
    state = {name: {"min": 0, "max": high} for name, high in (("x", 7), ("y", 4), ("z", 2))}
    state["x"]["start"] = rng.randrange(8)
    if endless:
        state |= {"x": rng.choice(ENDLESS), "y": rng.choice(ENDLESS)}

    def filled(templates, draw, name=None):
        return rng.choice(templates).format(v=name or rng.choice("xxy"), w=rng.choice("xyz"), d=draw)

    def update(names, draw):
        new = {name: filled(SHIFTS, draw, name) for name in names}
        for function, end in (("max", "min"), ("min", "max")):
            new |= {k: f"{function}({x}, {state[k][end]})" for k, x in new.items() if end in state[k]}
        return new

    keys = {
        "state": state,
        "decisions": {"a": {"min": 0, "max": rng.choice([2, "min(abs(y), 2)"])}, "b": [0, 1]},
        "allowed": rng.choice([[], ["a + b < 3"], ["b == 0 or x > 2"], ["(a < 2 or z > 0) and b <= abs(x)"]]),
    }
    is_discounted, draw = seed % 4 > 1, "1" if seed % 2 else "d"
    keys["costs"] = {"first": filled(COSTS, draw, "x"), "second": filled(COSTS, draw)}
    if rng.random() < 0.5:
        keys["rewards"] = {"income": filled(REWARDS, draw)}
    if seed % 2 == 0:
        keys |= {"discount_factor": 0.8} if is_discounted else {}
        new = update("x", "d") | update("yz", rng.choice("de"))
        return lpmdp.Periods(random={"d": rng.choice(LAWS), "e": "bernoulli(0.4)"}, update=new, **keys)
    events = {f"e{k}": {"rate": filled(RATES, 1, k), "update": update(k, 1)} for k in "xyz"}
    events["batch"] = {
        "rate": 0.4,
        "random": {"d": rng.choice(LAWS)},
        "update": update(rng.sample("xyz", 2), "d"),
        "cost": filled(COSTS, "d"),
    }
    if rng.random() < 0.3:
        keys["on_decision"] = {"update": {"z": "a"}, "cost": "0.5 * (a != z)"}
    return lpmdp.Events(events=events, **keys, **({"discount_rate": 0.3} if is_discounted else {}))
