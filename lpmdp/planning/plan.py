"""A policy and a bound for a model that may be too large to solve."""

from typing import Any

from lpmdp.base.system import ExactMethods, System
from lpmdp.errors import InputError
from lpmdp.simulation.sampling import Sampling
from lpmdp.solving.evaluate import on_states
from lpmdp.solving.solve import optimum_of


def plan(model: System, *, seed: int = 0, effort: float = 1.0) -> Any:
    """A policy for a declared or backorder model of any size, its cost, and a bound on the optimum.

    Side constraints are targets. `effort` scales the simulations and the bound. The same seed gives the same
    plan.
    """
    Sampling(seed)
    if not 0.01 <= effort <= 10:
        raise InputError(f"effort must be from 0.01 to 10, got {effort!r}.")
    return model.plan(seed, effort, ExactMethods(optimum_of, on_states))
