"""The boundary of the public interface, where a failure that is the caller's to mend becomes a plain error.

Arguments are compared with their annotations only after a call has failed, so whatever works is let through.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from os import PathLike
from types import ModuleType, NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from lpmdp.errors import InputError, LpmdpError, SolveError, brief

WORDS = {
    "str": "text",
    "int": "a whole number",
    "float": "a number",
    "bool": "True or False",
    "Sequence": "a list",
    "Iterable": "a list",
    "Mapping": "a dict",
    "Callable": "a function",
    "System": "an lpmdp model",
    "Part": "a part",
}


class OutOfMemoryError(SolveError, MemoryError):
    """Memory ran out although the estimate beforehand let the work start."""


def guarded(item: Any, name: str) -> Any:
    """What `lpmdp.<name>` gives for a function, a module of functions, or a class with constructors."""
    if inspect.ismodule(item):
        module = ModuleType(item.__name__)
        vars(module).update(vars(item))
        for own in filter(str.islower, item.__all__):
            setattr(module, own, guarded(getattr(item, own), f"{name}.{own}"))
        return module
    if inspect.isclass(item):
        for own, member in list(vars(item).items()):
            if isinstance(member, classmethod) and not own.startswith("_"):
                setattr(item, own, classmethod(guarded(member.__func__, f"{name}.{own}")))
        return item

    @wraps(item)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return item(*arguments, **keywords)
        except LpmdpError:
            raise
        except MemoryError:
            pass  # Leaving this block frees the traceback, and the arrays that it holds.
        except Exception as error:
            if cause := _misfit(item, arguments, keywords):
                raise InputError(f"{name}: {cause}") from error
            raise
        raise OutOfMemoryError(f"{name} ran out of memory. Use a smaller model or a looser tolerance.")

    # pickle finds a function by these.
    call.__module__, call.__qualname__ = "lpmdp", name
    return call


def _misfit(function: Callable[..., Any], arguments: tuple[Any, ...], keywords: dict[str, Any]) -> str | None:
    """What is wrong with the first argument that is not of its annotated kind."""
    # A call with a missing argument keeps Python's own message.
    with suppress(TypeError, NameError):
        hints = get_type_hints(function)
        for name, value in inspect.signature(function).bind(*arguments, **keywords).arguments.items():
            if not _fits(value, hint := hints.get(name, Any)):
                got = type(value).__name__
                got += "" if hasattr(value, "__dict__") else f" {brief(value)}"
                return f"{name} must be {_in_words(hint)}, got {got}."
    return None


def _fits(value: Any, hint: Any) -> bool:
    """NumPy's arrays and numbers pass for Python's."""
    from typeguard import CollectionCheckStrategy, TypeCheckError, check_type

    plain = value.tolist() if hasattr(value, "tolist") else value
    with suppress(TypeCheckError):
        check_type(plain, hint, collection_check_strategy=CollectionCheckStrategy.ALL_ITEMS)
        return True
    return False


def _in_words(hint: Any) -> str:
    kind, inner = get_origin(hint) or hint, get_args(hint)
    if kind in (Union, UnionType):
        options = [option for option in inner if option is not NoneType]
        return (
            "a path"
            if any(get_origin(option) is PathLike for option in options)
            else " or ".join(map(_in_words, options))
        )
    name = kind.__name__.removesuffix("Parameters")
    words = WORDS.get(name, f"an lpmdp.{name}")
    has_items = words in ("a list", "a dict") and inner and inner[-1] is not Any
    return f"{words} in which each item is {_in_words(inner[-1])}" if has_items else words
