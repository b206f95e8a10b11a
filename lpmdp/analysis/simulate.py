"""Simulate rules on the system itself, with confidence intervals and common random numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from lpmdp.base.levels import running_at
from lpmdp.base.system import System
from lpmdp.grading.conversion import rule_of
from lpmdp.mdp.states import Floats
from lpmdp.presentation import Block, Chart, Series, Table
from lpmdp.simulation.sampling import CONFIDENCE, Estimate, Sampling
from lpmdp.views.presentable import Presentable


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Presentable):
    """Estimates for one rule. Runs with one seed meet the same demands, so `minus` compares them closely."""

    rule: str
    seed: int
    samples: dict[str, Floats]
    """The observations of "cost" and of each measure."""
    notes: tuple[str, ...] = ()
    levels: Mapping[str, Any] = field(default_factory=dict)
    """The rule's tuned parameters."""
    settled: bool = True
    """False if the run shows a sign of being too short for its intervals. `notes` says which."""
    objective: str = "cost"

    @property
    def cost(self) -> Estimate:
        return Estimate.of(self.samples["cost"])

    @property
    def measures(self) -> dict[str, Estimate]:
        return {name: Estimate.of(values) for name, values in self.samples.items() if name != "cost"}

    def minus(self, other: "Simulation") -> Estimate:
        """This rule's cost less another's, from runs with the same seed and horizon."""
        return Estimate.of(self.samples["cost"] - other.samples["cost"])

    def to_dict(self) -> dict[str, Any]:
        measures = {name: asdict(estimate) for name, estimate in self.measures.items()}
        cost = self.cost
        figures = {"cost": cost.mean, "half_width": cost.half_width, "interval": cost.interval}
        return {
            "rule": self.rule,
            "levels": dict(self.levels),
            "seed": self.seed,
            "confidence": CONFIDENCE,
            **figures,
            "settled": self.settled,
            "measures": measures,
            "notes": list(self.notes),
        }

    def table(self) -> Table:
        rows = [(name, e.mean, e.half_width) for name, e in {"cost": self.cost, **self.measures}.items()]
        return Table(f"Simulation of {self.rule}", ("measure", "estimate", "half width"), rows)

    def blocks(self) -> list[Block]:
        return side_by_side([self])

    def charts(self) -> list[Chart]:
        return [running_means([self])]

    def __repr__(self) -> str:
        return f"<Simulation of {self.rule}: {self.objective} {self.cost}>"


def simulate(
    model: System,
    rule: Any = "optimal",
    *,
    seed: int = 0,
    horizon: float | None = None,
    variant: str | None = None,
    simulate: bool = False,
) -> Simulation:
    """Simulate a rule (anything that `evaluate` takes) without truncation or grid.

    `horizon` is the total simulated time. The queues also have the `variant` "equivalent". A named rule
    is tuned exactly where the model is small enough, unless `simulate` is true.
    """
    sampling = Sampling(seed, horizon, variant)
    chosen = rule_of(model, rule, simulate=simulate)
    system, seen = chosen.system, chosen.system.simulate(chosen, sampling)
    notes = (*system.notes(), *chosen.notes, *seen.notes(chosen.name), *chosen.substitutions.notes())
    return Simulation(chosen.name, seed, seen.samples, notes, chosen.levels, not seen.signs, system.objective)


def side_by_side(runs: Sequence[Simulation]) -> list[Block]:
    names = [name for name in runs[0].samples if all(name in run.samples for run in runs)]
    rows = [[name, *(str(Estimate.of(run.samples[name])) for run in runs)] for name in names]
    rows[0][0] = objective = runs[0].objective
    if len(runs) > 1:
        rows.insert(
            1, [f"{objective} less {runs[0].rule}", "", *(str(run.minus(runs[0])) for run in runs[1:])]
        )
    title = f"Simulated estimates with {CONFIDENCE:.0%} confidence intervals (seed {runs[0].seed})"
    levels = [line for run in runs for line in running_at(run.rule, run.levels)]
    return [
        Table(title, ["measure", *(run.rule for run in runs)], rows),
        *(["\n".join(levels)] if levels else []),
        *dict.fromkeys(f"Note: {note}" for run in runs for note in run.notes),
    ]


def running_means(runs: Sequence[Simulation]) -> Chart:
    counts = np.arange(1, len(runs[0].samples["cost"]) + 1)
    series = [Series(run.rule, counts, np.cumsum(run.samples["cost"]) / counts) for run in runs]
    return Chart(f"Simulated {runs[0].objective}", "observations", f"mean {runs[0].objective} so far", series)
