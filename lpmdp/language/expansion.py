"""The one step between a model's keys as users write them and as they are read.

It rewrites keys into other keys. The builder and the simulator both start from its result, so whatever is
defined here has one meaning, and neither needs code for it.
"""

from lpmdp.language.declaration import SECTIONS, Keys


def expanded(keys: Keys) -> Keys:
    """The same model, with plain variables and at least one decision."""
    return keys if keys["decisions"] else {**keys, "decisions": _no_choice(keys)}


def _no_choice(keys: Keys) -> Keys:
    """A model without decisions is a Markov chain: it has one decision, with one label."""
    name = "action"
    while any(name in keys.get(section, ()) for section in SECTIONS):
        name += "_"
    return {name: ["none"]}
