"""Gymnasium environments. Importing this module registers the shipped models as lpmdp/NAME-v0."""

from functools import partial
from importlib.util import find_spec
from typing import Any

from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.files.instances import load, shipped, shipped_kind


def environment(model: System, *, rate: float | None = None) -> Any:
    """A Gymnasium environment whose average, discounted or total return is the model's cost, negated.

    Continuous time is cut into `rate` steps per unit of time: by default, the greatest total rate of events.
    """
    if find_spec("gymnasium") is None:
        raise InputError("environment needs Gymnasium. Install it with: pip install 'lpmdp[gym]'")
    from gymnasium.envs.registration import EnvSpec

    from lpmdp.learning.environment import Environment

    made = Environment(model, rate)
    made.spec = EnvSpec(f"lpmdp/{model.model}", partial(_made, model, rate))
    return made


def _made(model: System | str, rate: float | None = None, render_mode: str | None = None, **keys: Any) -> Any:
    """What `gymnasium.make` calls. Training libraries pass a `render_mode` unasked; nothing is drawn."""
    return environment(load(model, **keys) if isinstance(model, str) else model, rate=rate)


def _register() -> None:
    import gymnasium

    for name, path in shipped().items():
        if shipped_kind(path) != "fluid":
            gymnasium.register(f"lpmdp/{name}-v0", f"{__name__}:_made", kwargs={"model": name})


if find_spec("gymnasium") is not None:
    _register()
