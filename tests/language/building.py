"""Small declared models, and a way to read one expression."""

import numpy as np

import lpmdp
from lpmdp.language.nodes import Values, variable
from lpmdp.language.scope import STATE, Scope, constant
from lpmdp.language.variables import Variable

LABELS = ("up", "down", "spare")
PARAMETERS = {"half": 0.5, "prices": [3, 0, -2.5, 7], "grid": [[1, 2], [3, 4], [5, 6]]}
QUEUE = {
    "parameters": {"arrival": 1, "room": 4},
    "state": {"jobs": {"min": 0, "max": "room"}},
    "decisions": {"speed": ["slow", "fast"]},
    "events": {
        "arrive": {"when": "jobs < room", "rate": "arrival", "update": {"jobs": "jobs + 1"}},
        "serve": {"when": "jobs > 0", "rate": "3 if speed == 'fast' else 2", "update": {"jobs": "jobs - 1"}},
    },
    "costs": {"waiting": "jobs", "effort": "speed == 'fast'"},
}
SHOP = {
    "state": {"stock": {"min": 0, "max": 4}},
    "decisions": {"order": {"min": 0, "max": "4 - stock"}},
    "random": {"demand": "discrete([0, 1, 3], [0.2, 0.5, 0.3])"},
    "update": {"stock": "max(stock + order - demand, 0)"},
    "costs": {"holding": "stock + 2 * (order > 0)", "lost": "6 * max(demand - stock - order, 0)"},
}


def queue(**changes):
    return lpmdp.Events(**{**QUEUE, **changes})


def shop(**changes):
    return lpmdp.Periods(**{**SHOP, **changes})


def scope(**lets):
    """Knows `PARAMETERS`, the numbers x and y, and a mode that is "down" or "up"."""
    mode = Variable.listed("mode", ["down", "up"], LABELS)
    terms = {name: constant(value) for name, value in PARAMETERS.items()}
    terms |= {"x": variable("x"), "y": variable("y"), "mode": mode.term()}
    return Scope(terms, dict.fromkeys(("x", "y", "mode"), STATE), lets, LABELS)


def read(text, **lets):
    return scope(**lets).number("costs.part", text, [STATE]).node


def batch(**columns):
    given = {variable(name): np.array(column, dtype=float) for name, column in columns.items()}
    return Values(len(next(iter(columns.values()))), given)
