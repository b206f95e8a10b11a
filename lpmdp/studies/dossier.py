"""Everything that a report shows about one model, as sections of text, tables and charts."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from lpmdp.errors import InputError, LpmdpError
from lpmdp.presentation import Block, Chart
from lpmdp.studies.chains import chain_structure
from lpmdp.studies.compare import rank
from lpmdp.studies.crosscheck import crosscheck
from lpmdp.studies.explain import explain
from lpmdp.studies.results import Solution
from lpmdp.studies.solve import solve
from lpmdp.systems.base import System
from lpmdp.systems.sampling import Plan

CHECKED_STATES = 60_000
"""Beyond this the LP and value iteration, and the tuning of rules, would take many minutes."""


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block] = ()
    charts: Sequence[Chart] = ()
    program: str | None = None
    """The LP to typeset here: "average", "discounted" or "multichain"."""
    failed: bool = field(default=False, kw_only=True)


def dossier(model: System, tolerance: float | None) -> tuple[Solution, list[Section]]:
    solution = solve(model, tolerance=tolerance)
    reading = solution.reading
    mdp = reading.performance.mdp
    small = reading.discretisation.system.for_check(reading.discretisation).mdp.size <= CHECKED_STATES
    too_large = [f"Left out, because the model has more than {CHECKED_STATES:,} states."]

    description, written_out, kind = model.blocks(), [], "discounted" if mdp.discount else "average"
    if mdp.size <= 5000:
        structure = chain_structure(solution.model)
        description = [*description, structure.blocks()[0]]
        kind = "multichain" if structure.kind == "multichain" and not mdp.discount else kind
    with suppress(InputError):
        written_out = explain(solution).blocks()

    def rules() -> Section:
        if not (model.rules() and small):
            return Section(
                "Rules", too_large if model.rules() else ["This model has no named rules to compare."]
            )
        comparison = rank(model, solution, None, Plan())
        return Section("Rules", comparison.blocks(), comparison.charts())

    def check() -> Section:
        if not small:
            return Section("Cross-check", too_large)
        result = crosscheck(model, tolerance=tolerance)
        return Section("Cross-check", result.blocks(), failed=not result.passed)

    shares = np.log10(np.maximum(solution.stationary.array, 1e-12))
    logarithmic = len(mdp.states.columns) > 1
    charts = [
        reading.state_chart(
            *(
                ("log10 share of time", shares)
                if logarithmic
                else ("share of time", solution.stationary.array)
            )
        ),
        reading.state_chart("value" if mdp.discount else "relative value", solution.values.array),
    ]
    start = (
        "The share of time is discounted, from the start state."
        if mdp.discount
        else "Relative values are 0 in the start state."
    )
    return solution, [
        Section("Policy and service", solution.blocks(), solution.charts(), failed=not solution.converged),
        Section("Model", description),
        Section("Linear program", written_out, program=kind),
        Section("Stationary distribution and values", [start], charts),
        _or_why_not("Rules", rules),
        _or_why_not("Cross-check", check),
    ]


def _or_why_not(title: str, build: Callable[[], Section]) -> Section:
    try:
        return build()
    except LpmdpError as error:
        return Section(title, [f"This part FAILED. {error}"], failed=True)
