"""Production control as occupation-measure linear programs, solved and checked.

The names in `__all__` are the public interface, which docs/reference/api.md describes and later releases
keep. Each is imported on first use, so that `import lpmdp` and `lpmdp --help` stay quick. `__init__.pyi`
lists where.
"""

from typing import Any

import lazy_loader

__version__ = "0.1.0"

_import, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    from lpmdp.guard import guarded

    globals()[name] = item = guarded(_import(name), name)
    return item


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
