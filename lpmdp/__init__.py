"""Production control as occupation-measure linear programs, solved and checked.

The names in `__all__` are the public interface; docs/api.md describes them. Each is imported on first use,
so that `import lpmdp` and `lpmdp --help` stay quick.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": [
        "ConvergenceError",
        "InfeasibleError",
        "InputError",
        "LpmdpError",
        "SolveError",
        "SolverError",
    ],
    "files.instances": ["load"],
    "files.certificates": ["certify", "verify"],
    "files.suites": ["generate", "score"],
    "files.sweeps": ["sweep"],
    "files.exports": ["export"],
    "studies.chains": ["chain_structure"],
    "studies.formulate": ["formulate", "recover"],
    "studies.prices": ["frontier", "sensitivity"],
    "systems.parameters": ["Constraint"],
    "systems.table.system": ["MDP"],
    "studies.compare": ["Comparison", "compare"],
    "studies.fill_rate": ["base_stock_for_fill_rate"],
    "studies.rules": ["evaluate"],
    "studies.simulate": ["Simulation", "simulate"],
    "systems.fluid.system": ["Fluid"],
    "systems.lost_sales.system": ["LostSales"],
    "studies.crosscheck": ["Check", "crosscheck"],
    "studies.results": ["Evaluation", "Solution"],
    "studies.solve": ["solve"],
    "systems.backorder.parameters": ["Product"],
    "systems.backorder.system": ["Backorder"],
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}
_CLOSED_FORMS = ("backorder", "fluid", "lost_sales")
__all__ = sorted([*_MODULES, *_CLOSED_FORMS])


def __getattr__(name: str) -> Any:
    if name in _CLOSED_FORMS:
        return import_module(f"lpmdp.systems.{name}.closed_forms")
    if name not in _MODULES:
        raise AttributeError(f"module 'lpmdp' has no attribute {name!r}")
    return getattr(import_module(f"lpmdp.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
