"""The systems that lpmdp models. Each builds a finite MDP and reads the answer; none knows a solver."""

from importlib import import_module
from typing import Any

from lpmdp.errors import choice

SYSTEMS = {
    "backorder": "lpmdp.systems.backorder.system:Backorder",
    "lost-sales": "lpmdp.systems.lost_sales.system:LostSales",
    "fluid": "lpmdp.systems.fluid.system:Fluid",
    "events": "lpmdp.systems.declared.system:Events",
    "periods": "lpmdp.systems.declared.system:Periods",
}
"""The `model` key of an instance file, and the class that it names. A new system adds one line."""


def system_class(model: str) -> Any:
    module, name = SYSTEMS[choice("model", model, SYSTEMS)].split(":")
    return getattr(import_module(module), name)
