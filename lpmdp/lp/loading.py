"""Import Pyomo without the parts of SciPy that it would bring along, which take most of a second."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

UNUSED = ("scipy.stats", "scipy.integrate", "scipy.spatial")
"""Pyomo imports these once SciPy is loaded, only so that they become attributes of it. SciPy itself imports
each when that attribute is first read."""


class _Placeholder(ModuleType):
    """Satisfies an import statement. If anything does use it, the real module takes over."""

    def __getattr__(self, name: str) -> Any:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), name)


def load_pyomo() -> None:
    placeholders = {name: _Placeholder(name) for name in UNUSED if name not in sys.modules}
    sys.modules.update(placeholders)
    try:
        import_module("pyomo.common.dependencies")
    finally:
        for name, placeholder in placeholders.items():
            if sys.modules.get(name) is placeholder:
                del sys.modules[name]
