"""Production control as occupation-measure linear programs, solved and checked.

The names in `__all__` are the public interface, which docs/api.md describes and later releases keep. Each is
imported on first use, so that `import lpmdp` and `lpmdp --help` stay quick. `__init__.pyi` lists where.
"""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

__version__ = "0.1.0"

# The stub tells type checkers and editors the same thing, so the names are written once, there.
_STUB = Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
_HOMES = {name: (module, own) for module, own, name in re.findall(r"from (\S+) import (\w+) as (\w+)", _STUB)}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lpmdp' has no attribute {name!r}")
    from lpmdp.guard import guarded

    module, own = _HOMES[name]
    item = import_module(f"{module}.{own}") if own == "closed_forms" else getattr(import_module(module), own)
    return globals().setdefault(name, guarded(item, name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
