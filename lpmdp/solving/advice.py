"""Notes on a result whose criterion may not be the one that the user meant, or whose total is not finite."""

from math import isnan

import numpy as np

from lpmdp.base.system import System
from lpmdp.mdp.chain import reached
from lpmdp.mdp.solution import FiniteEvaluation, ran_out


def criterion_notes(model: System, evaluation: FiniteEvaluation) -> list[str]:
    """What the user must know of how this policy ends, or does not."""
    if not model.can_end or ran_out(evaluation):
        return []
    if evaluation.mdp.criterion.has_gain:
        return _on_average(model, evaluation)
    return _on_lasting(evaluation)


def _on_average(model: System, evaluation: FiniteEvaluation) -> list[str]:
    mdp, policy = evaluation.mdp, evaluation.policy
    if not mdp.ended.any():
        if getattr(model, "discount_factor", None) != 1:
            return []
        return [
            f"No state ends this process, so a discount factor of 1 was taken to mean average "
            f"{mdp.objective} per step. For a sum over some steps, use --stages N."
        ]
    settled = (policy.classes >= 0) & reached(policy.rates, mdp.starts)
    if policy.per_state(mdp.cost)[settled].any() or not mdp.cost.any():
        return []
    end = mdp.states.named(int(np.argmax(mdp.ended)))
    return [
        f"The process can end, as in state {end!r}. Every policy that ends has an average {mdp.objective} "
        "of 0, however bad it is. For the total until the end, use --total (total=True in Python)."
    ]


def _on_lasting(evaluation: FiniteEvaluation) -> list[str]:
    mdp, lasting = evaluation.mdp, evaluation.lasting
    paying = lasting & (evaluation.policy.per_state(mdp.cost) != 0)
    if paying.any():
        verdict = "undefined" if isnan(evaluation.cost) else "infinite"
        state = mdp.states.named(int(np.argmax(paying)))
        return [
            f"The policy may never end: it can go round a cycle through state "
            f"{state!r} for ever, so its total {mdp.objective} is {verdict}."
        ]
    if lasting.any():
        return [
            f"The policy may never end: it can stay for ever at or around state "
            f"{mdp.states.named(int(np.argmax(lasting)))!r}, which adds nothing to the total {mdp.objective}."
        ]
    return []
