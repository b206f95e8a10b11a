"""Score a rule on each instance of a suite."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from lpmdp import progress
from lpmdp.analysis.compare import rank
from lpmdp.batch.manifests import members
from lpmdp.errors import InputError, LpmdpError
from lpmdp.files.text import PathLike
from lpmdp.presentation import Block, Chart, Series, Table, percent
from lpmdp.simulation.sampling import Sampling
from lpmdp.solving.solve import solve
from lpmdp.views.presentable import Presentable


@dataclass(frozen=True)
class Scores(Presentable):
    """A rule's optimality gap on each instance of a suite, in percent. A gap is None where it cannot run."""

    rows: tuple[tuple[str, float, float | None, float | None, str], ...]

    @property
    def gaps(self) -> dict[str, float | None]:
        return {name: gap for name, _, _, gap, _ in self.rows}

    def table(self) -> Table:
        return Table("Optimality gaps", ("instance", "optimum", "cost", "gap", "basis"), self.rows)

    def to_dict(self) -> dict[str, Any]:
        gaps = [gap for gap in self.gaps.values() if gap is not None]
        return {
            "mean_gap": sum(gaps) / len(gaps),
            "worst_gap": max(gaps),
            "instances": self.table().records(),
        }

    def blocks(self) -> list[Block]:
        summary = self.to_dict()
        rows = [(*row[:3], None if row[3] is None else percent(row[3]), row[4]) for row in self.rows]
        return [
            replace(self.table(), rows=rows),
            f"The rule is worse than optimal by {percent(summary['mean_gap'])} on average, and by "
            f"{percent(summary['worst_gap'])} at worst.",
        ]

    def charts(self) -> list[Chart]:
        names, gaps = zip(*((name, gap) for name, gap in self.gaps.items() if gap is not None), strict=True)
        return [
            Chart("Optimality gaps", "gap to the optimum (%)", "instance", [Series("", gaps, names, "bars")])
        ]


def score(suite: PathLike, rule: str | Callable[[Any], Any], *, system: str | None = None) -> Scores:
    """Score a rule on a suite's folder, or on "standard", the suite that ships with lpmdp.

    `rule` is the name of a rule, or a function that takes a model and returns a rule for it, or None to
    skip it. `system` keeps only the instances of one system.
    """
    rows: list[Any] = []
    for member in members(suite):
        progress.report(f"scoring {member.name}")
        model, best = member.load(), member.entry["cost"]
        if system not in (None, model.model) or (
            isinstance(rule, str) and rule not in ("optimal", *model.rules())
        ):
            continue
        if (own := rule if isinstance(rule, str) else rule(model)) is None:
            continue
        try:
            optimum = solve(model, method="pi")
            best = optimum.cost if member.restriction else best  # A rule need not keep the restriction.
            ranked = rank(model, optimum, {"rule": own}, Sampling())["rule"]
            rows.append((member.name, best, ranked.cost, ranked.gap, ranked.basis))
        except LpmdpError as error:
            rows.append((member.name, best, None, None, f"failed: {error}"))
    if all(gap is None for *_, gap, _ in rows):
        cause = f"The first one {rows[0][-1]}" if rows else "Check the rule's name and the system."
        raise InputError(f"The rule runs on no instance of the suite. {cause}")
    return Scores(tuple(rows))
