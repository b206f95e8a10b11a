"""Gymnasium environments. Importing this module registers the shipped models as lpmdp/NAME-v0."""

from importlib.util import find_spec
from typing import Any

from lpmdp.errors import InputError
from lpmdp.files.instances import load, shipped, shipped_kind
from lpmdp.systems.system import System


def environment(model: System, *, rate: float | None = None) -> Any:
    """A Gymnasium environment whose average, discounted or total return is the model's cost, negated.

    Continuous time is cut into `rate` steps per unit of time: by default, the greatest total rate of events.
    """
    if find_spec("gymnasium") is None:
        raise InputError("environment needs Gymnasium. Install it with: pip install 'lpmdp[gym]'")
    from gymnasium.envs.registration import EnvSpec

    from lpmdp.learning.environment import Environment

    made = Environment(model, rate)
    made.spec = EnvSpec(f"lpmdp/{model.model}", lambda **_: Environment(model, rate))
    return made


def _by_name(instance: str, rate: float | None = None, **keys: Any) -> Any:
    return environment(load(instance, **keys), rate=rate)


def _register() -> None:
    import gymnasium

    for name, path in shipped().items():
        if shipped_kind(path) != "fluid":
            gymnasium.register(f"lpmdp/{name}-v0", f"{__name__}:_by_name", kwargs={"instance": name})


if find_spec("gymnasium") is not None:
    _register()
