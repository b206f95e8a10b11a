"""Seeded random models for the approximate LP, of two or three variables."""

import numpy as np

import lpmdp


def _number(rng, low, high):
    return round(float(rng.uniform(low, high)), 2)


def _payoffs(rng, parts, prize):
    return {"costs": parts, **({"rewards": {"prize": prize}} if rng.random() < 0.5 else {})}


def network(seed, endless):
    """Two queues and a mode, with batches, lumps, a condition, and at times abandonment or a reset."""
    rng = np.random.default_rng(seed)
    top = None if endless else int(rng.integers(2, 6))
    queue = {"min": 0} if endless else {"min": 0, "max": top}

    def capped(text):
        return text if endless else f"min({text}, {top})"

    events = {
        "arrive": {
            "rate": f"{_number(rng, 0.1, 0.2)} * (1 + mode / 2)",
            "random": {"size": f"uniform(1, {rng.integers(1, 3)})"},
            "update": {"x": capped("x + size")},
        },
        "move": {
            "when": "serve == 1",
            "rate": _number(rng, 1.5, 3),
            "update": {"x": "x - 1", "y": capped("y + 1")},
            "cost": _number(rng, 0, 1),
        },
        "leave": {"when": "serve == 2 and y > 0", "rate": _number(rng, 1.5, 3), "update": {"y": "y - 1"}},
        "switch": {"rate": _number(rng, 0.1, 1), "update": {"mode": "1 - mode"}},
    }
    extra = [
        {"rate": f"{_number(rng, 0.05, 0.3)} * y", "update": {"y": "y - 1"}},
        {"rate": f"{_number(rng, 0.05, 0.3)} * (serve == 0)", "update": {"x": "0"}, "cost": 3},
        None,
        None,
    ][rng.integers(4)]
    costs = {
        "first": f"{_number(rng, 0.5, 2)} * x ** {rng.integers(1, 3)} + {_number(rng, 0, 2)} * (x > 2)",
        "second": f"{_number(rng, 0.5, 2)} * y ** {rng.integers(1, 3)} * (1 + mode)",
    }
    return lpmdp.Events(
        state={"x": {**queue, "start": int(rng.integers(3))}, "y": queue, "mode": {"min": 0, "max": 1}},
        decisions={"serve": {"min": 0, "max": 2}},
        allowed="serve != 1 or x > 0",
        events=events | ({"extra": extra} if extra else {}),
        **_payoffs(rng, costs, f"{_number(rng, 0, 5)} * (serve == 2) * (y > 0)"),
        **({"on_decision": {"cost": "0.2 * (serve == 1)"}} if rng.random() < 0.3 else {}),
        **({"discount_rate": _number(rng, 0.05, 0.5)} if seed % 2 else {}),
    )


def inventory(seed, endless):
    """Backorders, a lead time, a range that depends on the state, and a draw that reads another."""
    rng = np.random.default_rng(seed)
    following = "stock + arrived - demand"
    costs = {
        "holding": f"{_number(rng, 0.5, 2)} * max(stock, 0) + {_number(rng, 1, 9)} * max(-stock, 0)",
        "ordering": f"{_number(rng, 0, 2)} * (order > 0)",
    }
    return lpmdp.Periods(
        state={
            "stock": {"start": int(rng.integers(-2, 3)), **({} if endless else {"min": -4, "max": 5})},
            "due": {"min": 0, "max": 3},
        },
        decisions={"order": {"min": 0, "max": "3 if stock < 2 else 2"}},
        random={
            "visits": "uniform(0, 2)",
            "demand": f"binomial(visits, {_number(rng, 0.4, 0.9)})",
            "arrived": f"binomial(due, {_number(rng, 0.8, 1)})",
        },
        update={"stock": following if endless else f"min(max({following}, -4), 5)", "due": "order"},
        **_payoffs(rng, costs, f"{_number(rng, 0, 3)} * demand * (stock > 0)"),
        **({"discount_factor": _number(rng, 0.7, 0.95)} if seed % 2 else {}),
    )


def line(size):
    """The re-entrant lines of Dai and Gluzman: three classes at each of `size` stations, at load 0.9."""
    count, means = 3 * size, (8, 2, 4, 6, 7, 1)
    following = [None if k >= count - 2 else k + 3 if k + 3 < count else 1 for k in range(count)]
    arrivals = [9 / 140 * (k in (0, 2)) for k in range(count)]
    stations = [range(k, k + 3) for k in range(0, count, 3)]
    return arrivals, [1 / means[k % 6] for k in range(count)], following, stations


def declared(arrivals, speeds, following, stations):
    """A network as formulations/approximate.py takes it."""
    events = {f"in{k}": {"rate": x, "update": {f"x{k}": f"x{k} + 1"}} for k, x in enumerate(arrivals) if x}
    for s, classes in enumerate(stations):
        for place, k in enumerate(classes):
            onward = {} if (j := following[k]) is None else {f"x{j}": f"x{j} + 1"}
            events[f"out{k}"] = {
                "when": f"serve{s} == {place} and x{k} > 0",
                "rate": speeds[k],
                "update": {f"x{k}": f"x{k} - 1", **onward},
            }
    state = {f"x{k}": {"min": 0} for k in range(len(speeds))}
    decisions = {f"serve{s}": {"min": 0, "max": len(classes)} for s, classes in enumerate(stations)}
    return lpmdp.Events(state=state, decisions=decisions, events=events, costs={"jobs": " + ".join(state)})
