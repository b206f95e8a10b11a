"""Carry the last answer over to a larger set of states, as a first guess for its solver."""

from dataclasses import replace

import numpy as np

from lpmdp.mdp.model import FiniteMDP, Hints
from lpmdp.mdp.policy import least
from lpmdp.truncation.audit import Audit
from lpmdp.truncation.expansion import Expansion


def with_first_guess(mdp: FiniteMDP, new: Expansion, audit: Audit) -> FiniteMDP:
    """The larger MDP, with the last policy and values carried over to it."""
    old, values = audit.edge.expansion, audit.evaluation.priced.values
    fitted, sources = audit.fitted, old.states.locate(tuple(new.points))
    added = np.flatnonzero(sources < 0)
    sources[added] = audit.edge.nearest(new.points[:, added])
    guess = values[sources]
    guess[added] += fitted(new.points[:, added]) - fitted(old.points[:, sources[added]])
    # The old actions near the edge were the edge's doing, so each state takes what is best for these values.
    known = np.nan_to_num(guess, posinf=1e100)
    actions = None if mdp.is_factored else mdp.actions[least(mdp, mdp.cost + mdp.change(known))]
    (busiest,) = new.states.locate(tuple(old.points[:, [np.argmax(audit.time)]]))
    # A queue that drains steadily costs half of its present cost rate, on average, until it is back.
    rates = np.abs(np.minimum.reduceat(new.cost, mdp.offsets[:-1])) + abs(audit.evaluation.cost) + 1e-300
    horizon = float(np.mean(2 * np.abs(known - known[busiest]) / rates))
    shares = audit.time[sources]
    shares[added] = 0.0
    hints = Hints(int(busiest), horizon if np.isfinite(horizon) else None, actions, guess, shares)
    return replace(mdp, hints=hints)
