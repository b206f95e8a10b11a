"""Write an MDP in Storm's DRN format, with the query whose answer is its optimum.

Storm refuses a total with negative payoffs, and gives wrong values for them under `F`. Such a file gets a
second reward model, in which they are shifted: with v a lower bound on the values, c + P v - v is never
negative, and its total until the end is that of c less v(start). The query `F "end"` lets no policy rest for
ever, so wherever one may, a further action leads to an end.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.errors import EndlessError
from lpmdp.files.drn import SHIFTED
from lpmdp.mdp.endings import Endings
from lpmdp.mdp.model import FiniteMDP, row_entries
from lpmdp.mdp.states import Floats


def drn_lines(mdp: FiniteMDP, matrix: csr_array, cost: Floats, factor: float) -> Iterator[str]:
    """The file, for the MDP in discrete time that has this `matrix`, `cost` and discount `factor`."""
    payoffs = {mdp.objective: mdp.sign * cost + 0.0}
    path = f"Cdiscount={factor!r}" if mdp.criterion.discount else "LRA" if mdp.criterion.has_gain else "C"
    query = f"{'Rmin' if mdp.sign > 0 else 'Rmax'}=? [{path}]"
    ends = stops = np.zeros(mdp.size, dtype=bool)
    if path == "C" and (payoffs[mdp.objective] < 0).any():
        floor, ends, stops = _floor(mdp), mdp.ended, Endings.of(mdp).rests >= 0
        payoffs[SHIFTED] = np.maximum(cost + matrix @ floor - floor[mdp.owners], 0.0)
        offset = mdp.sign * float(floor[mdp.start]) + 0.0
        query = f'{offset!r} {"+" if mdp.sign > 0 else "-"} R{{"{SHIFTED}"}}min=? [F "end"]'
    added, nothing = int(stops.any()), ", ".join("0" * len(payoffs))
    yield f"// The optimum is {query}\n@type: MDP\n@parameters\n\n@reward_models\n{' '.join(payoffs)}\n"
    yield f"@nr_states\n{mdp.size + added}\n@nr_choices\n{len(cost) + stops.sum() + added}\n@model\n"
    for state in range(mdp.size):
        yield f"state {state} [{nothing}]{' init' * (state == mdp.start)}{' end' * bool(ends[state])}\n"
        for number, pair in enumerate(range(mdp.offsets[state], mdp.offsets[state + 1])):
            yield f"\taction {number} [{', '.join(repr(float(own[pair])) for own in payoffs.values())}]\n"
            yield from (f"\t\t{target} : {chance!r}\n" for target, chance in row_entries(matrix, pair))
        if stops[state]:
            yield f"\taction stop [0, {max(-float(floor[state]), 0.0) + 0.0!r}]\n\t\t{mdp.size} : 1\n"
    if added:
        yield f"state {mdp.size} [{nothing}] end\n\taction 0 [{nothing}]\n\t\t{mdp.size} : 1\n"


def _floor(mdp: FiniteMDP) -> Floats:
    """The least total of the gains alone, which leaves Storm the whole problem, or else the values."""
    try:
        values = policy_iteration(replace(mdp, cost=np.minimum(mdp.cost, 0.0)), 1e-10).values
    except EndlessError:
        values = policy_iteration(mdp, 1e-10).values
    return np.where(np.isfinite(values), values, 0.0)
