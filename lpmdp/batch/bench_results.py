"""The runs of a solver benchmark, their summary, and their performance profiles."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import exp, log
from pathlib import Path
from statistics import fmean
from typing import Any

from lpmdp.presentation import Block, Chart, Series, Style, Table
from lpmdp.solving.restrictions import ONLY_TEXTBOOK
from lpmdp.views.presentable import Presentable

COLUMNS = (
    "instance",
    "solver",
    "form",
    "status",
    "seconds",
    "objective_error",
    "wrong_actions",
    "wrong_share",
    "cpu_seconds",
    "states",
    "basis",
    "message",
)
INSTANT = 1e-3
"""Shorter times count as this many seconds, since their ratios are noise."""
SHOWN_CAUSES = 5
STYLES: tuple[Style, ...] = ("line", "dashed", "dotted", "marked")
"""In a profile a solver has one colour, and a form one of these."""
Row = dict[str, Any]


@dataclass(frozen=True, repr=False)
class Bench(Presentable):
    """A finished benchmark. Its `rows` are in the CSV file or workbook at `path` too."""

    path: Path
    rows: tuple[Row, ...]
    reused: int
    """How many rows came from the journal of an earlier run."""

    @property
    def failed(self) -> int:
        """The runs that never began, for want of an optimum. A solver's failure is a result instead."""
        return sum(row["status"] == "no optimum" for row in self.rows)

    def table(self) -> Table:
        return Table("Runs", COLUMNS, [[row[name] for name in COLUMNS] for row in self.rows], digits=3)

    def _groups(self) -> dict[tuple[str, str], list[Row]]:
        """The runs that took place, by solver and form."""
        groups: dict[tuple[str, str], list[Row]] = {}
        for row in self.rows:
            if row["status"] not in ("skipped", "no optimum"):
                groups.setdefault((row["solver"], row["form"]), []).append(row)
        solvers = list(dict.fromkeys(row["solver"] for row in self.rows))
        return dict(sorted(groups.items(), key=lambda group: solvers.index(group[0][0])))

    def summary(self) -> Table:
        """A row for each solver and form."""
        rows = []
        for (solver, form), runs in self._groups().items():
            shares, times = _known(runs, "wrong_share"), _known(list(filter(_is_solved, runs)), "seconds")
            is_unjudged = times and not shares
            right = None if is_unjudged else sum(map(_is_right, runs))
            counts = (len(runs), sum(map(_is_solved, runs)), right)
            error = max(_known(runs, "objective_error"), default=None)
            typical = exp(fmean(log(max(time, INSTANT)) for time in times)) if times else None
            rows.append((solver, form, *counts, error, 100 * fmean(shares) if shares else None, typical))
        columns = ("solver", "form", "runs", "ok", "right policy", "worst error", "wrong percent", "seconds")
        return Table("Solvers", columns, rows, digits=2, width=100)

    def to_dict(self) -> dict[str, Any]:
        counts = {"runs": len(self.rows), "reused": self.reused, "failed": self.failed}
        return {
            "output": str(self.path),
            **counts,
            "summary": self.summary().records(),
            "rows": list(self.rows),
        }

    def blocks(self) -> list[Block]:
        statuses = Counter(row["status"] for row in self.rows)
        tally = ", ".join(f"{count:,} {status}" for status, count in statuses.most_common())
        earlier = f" {self.reused:,} came from an earlier run." if self.reused else ""
        causes = {
            row["message"]: "{instance}, {solver}, {form}: {status}: {message}".format(**row)
            for row in reversed(self.rows)
            if row["status"] in ("no optimum", "crashed", "failed")
        }
        lines = [f"Wrote {self.path}: {tally}.{earlier}", *list(causes.values())[:SHOWN_CAUSES]]
        if any(row["message"] == ONLY_TEXTBOOK for row in self.rows):
            lines.append(f"Note: {ONLY_TEXTBOOK}")
        legend = (
            "A run is ok if its objective is right, and has the right policy if no action is wrong either.\n"
            "The wrong percent is the share of states with a wrong action, as a mean over the answers.\n"
            "The seconds are a geometric mean over the ok runs."
        )
        return [self.summary(), legend, "\n".join(lines)] if self._groups() else ["\n".join(lines)]

    def charts(self) -> list[Chart]:
        return [
            self._profile("Right objective", _is_solved),
            self._profile("Right objective and policy", _is_right),
        ]

    def _profile(self, title: str, succeeded: Callable[[Row], bool]) -> Chart:
        """Dolan and Moré's: the share of instances done within each multiple of the best time."""
        groups = self._groups()
        times = {
            group: {row["instance"]: max(row["seconds"], INSTANT) for row in runs if succeeded(row)}
            for group, runs in groups.items()
        }
        names = {row["instance"] for runs in groups.values() for row in runs}
        best = {
            name: min((own[name] for own in times.values() if name in own), default=0.0) for name in names
        }
        ratios = {
            group: sorted(time / best[name] for name, time in own.items()) for group, own in times.items()
        }
        end = 2 * max((ratio for own in ratios.values() for ratio in own), default=1.0)
        solvers = list(dict.fromkeys(solver for solver, _ in groups))
        forms = list(dict.fromkeys(form for _, form in groups))
        series = []
        for group, own in ratios.items():
            x = [1.0, *(ratio for ratio in own for _ in range(2)), end]
            y = [100 * done / len(groups[group]) for done in range(len(own) + 1) for _ in range(2)]
            style = STYLES[forms.index(group[1]) % len(STYLES)]
            series.append(Series(", ".join(group), x, y, style, colour=solvers.index(group[0])))
        return Chart(title, "time, as a multiple of the fastest", "instances done (%)", series, log_x=True)

    def __repr__(self) -> str:
        return f"<Bench: {sum(map(_is_solved, self.rows)):,} of {len(self.rows):,} runs ok>"


def _is_solved(row: Row) -> bool:
    return bool(row["status"] == "ok")


def _is_right(row: Row) -> bool:
    return _is_solved(row) and row["wrong_actions"] == 0


def _known(rows: Sequence[Row], column: str) -> list[float]:
    return [row[column] for row in rows if row[column] is not None]
