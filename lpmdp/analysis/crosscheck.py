"""Solve one finite MDP by every method, and compare the answers with each other and with closed forms."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from lpmdp.analysis.lp_audit import LP_TOLERANCE, LpAudit, allowance, excess_cost
from lpmdp.analysis.solver_runs import Named
from lpmdp.analysis.solver_trials import SolverTrial, try_solvers
from lpmdp.base.listed import ListedReading
from lpmdp.base.reading import Finding, Quantity
from lpmdp.base.system import System
from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import EndlessError, InfeasibleError, InputError, SolveError
from lpmdp.mdp.bellman import allowed_width
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.mdp.states import Mask
from lpmdp.presentation import Block, Table, show
from lpmdp.solving.methods import Settings, optimise
from lpmdp.solving.solve import goal_for, read, truncate
from lpmdp.truncation.base import Truncation
from lpmdp.views.presentable import Presentable

HEADINGS = {"lp": "LP", "vi": "value iteration", "pi": "policy iteration"}
HEADINGS |= {"chain": "direct", "closed_form": "closed form"}
METHODS = ("lp", "vi", "pi")
OWN = "LP "
"""The rows that start so judge the LP solver's own answer."""
TABLES = {
    "Cross-check on {states:,} states": 8,
    "The LP solver's own answer, before lpmdp improves its policy": 8,
    "Each method against closed forms": 5,
    "Direct values against closed forms": 8,
}
"""Titles, with the digits that fit the width."""
WIDTH = 80
SOLVER_SECONDS = 60.0
TIE = 100
"""Two actions tie when their scores differ by less than this many times the tolerance."""


@dataclass(frozen=True)
class CheckRow:
    quantity: str
    values: dict[str, Any]
    """By source: "lp", "vi", "pi", "chain" or "closed_form"."""
    difference: float
    tolerance: float
    passed: bool


@dataclass(frozen=True, repr=False)
class Check(Presentable):
    """Each quantity by each method, with the largest difference and a verdict."""

    states: int
    rows: tuple[CheckRow, ...]
    failures: tuple[str, ...] = ()
    """Methods that should have given an answer and did not."""
    notes: tuple[str, ...] = ()
    structure: tuple[Finding, ...] = ()
    """For information: a property can fail in a correct solution."""
    solvers: tuple[SolverTrial, ...] = ()

    @property
    def passed(self) -> bool:
        return all(row.passed for row in self.rows) and not self.failures

    def to_dict(self) -> dict[str, Any]:
        return {"passed": self.passed, **asdict(self)}

    def table(self) -> Table:
        sources = _sources(self.rows)
        rows = [
            [row.quantity, *map(row.values.get, sources), row.difference, row.tolerance, _verdict(row)]
            for row in self.rows
        ]
        columns = ["quantity", *(HEADINGS[s] for s in sources), "difference", "tolerance", "verdict"]
        return Table(f"Cross-check on {self.states:,} states", columns, rows, digits=10)

    def blocks(self) -> list[Block]:
        groups: dict[str, list[CheckRow]] = {title: [] for title in TABLES}
        for row in self.rows:
            groups[_title(row)].append(row)
        tables = [
            _side_by_side(title.format(states=self.states), rows, TABLES[title])
            for title, rows in groups.items()
        ]
        legend = "A gap is between a row's figures, or from 0. The row is ok if that is allowed."
        verdict = "All checks passed." if self.passed else "The check FAILED."
        shown = [replace(t, width=WIDTH) for t in (*tables, *self._solvers(), *self._structure()) if t.rows]
        examples = [
            f"  {found.name}: {found.counterexample}" for found in self.structure if found.counterexample
        ]
        lacking = ["\n".join(["Counterexamples, which are facts about the model and not errors:", *examples])]
        return [*shown, *(lacking if examples else []), legend, *self.notes, *self.failures, verdict]

    def _solvers(self) -> list[Table]:
        rows = [
            (t.solver, t.form, t.seconds, t.error, t.repaired_actions, "FAILED" if t.failure else "ok")
            for t in self.solvers
        ]
        columns = ("solver", "form", "seconds", "relative error", "repaired actions", "verdict")
        return [Table("Solvers", columns, rows, digits=2)] if rows else []

    def _structure(self) -> list[Table]:
        rows = [
            (
                found.name,
                found.tested,
                found.violations,
                found.worst_state,
                "holds" if found.holds else "fails",
            )
            for found in self.structure
        ]
        columns = ("property", "states tested", "violations", "worst state", "finding")
        return (
            [Table("Structure, away from any truncation's edge (not part of the verdict)", columns, rows)]
            if rows
            else []
        )

    def __repr__(self) -> str:
        return f"<Check: {sum(row.passed for row in self.rows)} of {len(self.rows)} rows agree>"


def _title(row: CheckRow) -> str:
    methods, own, closed_forms, direct = TABLES
    if row.quantity.startswith(OWN):
        return own
    return direct if "chain" in row.values else closed_forms if "closed_form" in row.values else methods


def _side_by_side(title: str, rows: Sequence[CheckRow], digits: int) -> Table:
    sources = _sources(rows)
    cells = [
        [
            row.quantity,
            *(_cell(row.values.get(source), digits) for source in sources),
            *(show(float(size), 2) for size in (row.difference, row.tolerance)),
            _verdict(row),
        ]
        for row in rows
    ]
    # Beside a fourth column there is no room to spell out the methods, which the first table has done.
    names = [s.upper() if s in METHODS and "closed_form" in sources else HEADINGS[s] for s in sources]
    return Table(title, ["quantity", *names, "gap", "allowed", "verdict"], cells)


def _sources(rows: Sequence[CheckRow]) -> list[str]:
    return [source for source in HEADINGS if any(source in row.values for row in rows)]


def _cell(value: Any, digits: int) -> str:
    return show(value, 2 if isinstance(value, float) and abs(value) < 1e-6 else digits)


def _verdict(row: CheckRow) -> str:
    return "ok" if row.passed else "FAILED"


def crosscheck(
    model: System,
    *,
    tolerance: float | None = None,
    solvers: Sequence[Named] = (),
    solver_options: Mapping[str, Any] | None = None,
) -> Check:
    """Compare the LP, value iteration, policy iteration and the model's closed forms.

    Each of `solvers` is also tried on the model's LP, without side constraints, in each form.
    """
    return check_truncation(truncate(model, goal_for(tolerance, "lp")), solvers, solver_options or {})


def check_truncation(
    truncation: Truncation[System],
    solvers: Sequence[Named] = (),
    options: Mapping[str, Any] | None = None,
    solved: tuple[FiniteSolution, LpAudit] | None = None,
) -> Check:
    """`crosscheck`, for a caller that has chosen the states already.

    `solved` is an optimum at the fine tolerance, with the audit of its LPs. Its method is not run again.
    """
    solved_states, truncation = truncation.mdp.size, truncation.for_check()
    model, fine = truncation.system, truncation.goal.fine_tolerance
    trials = try_solvers(truncation.mdp, solvers, options or {}, SOLVER_SECONDS) if solvers else []
    optima, failures, audit = {}, [], LpAudit()
    notes = [f"Note: {note}" for note in truncation.system.notes()]
    if truncation.mdp.size < solved_states:
        notes.append("Every method must be practical, so this truncation is coarser than that of `solve`.")
    known = {"pi": truncation.trial} if isinstance(truncation.trial, FiniteSolution) else {}
    if solved and solved[0].mdp is truncation.mdp:
        known[solved[0].method] = solved[0]
        audit = solved[1] if solved[0].method == "lp" else audit
    for method in METHODS:
        # Value iteration's actions are less accurate than its cost, so it runs further.
        settings = Settings(method, tolerance=max(fine / TIE, 1e-12) if method == "vi" else fine)
        if method in known:
            optima[method] = known[method]
            continue
        try:
            optima[method] = optimise(truncation.mdp, settings, model.constraints, audit)
        except InputError as refusal:
            if method != "vi" or isinstance(refusal, EndlessError):
                raise
            notes.append(f"Value iteration does not apply. {refusal}")
        except InfeasibleError:
            raise
        except SolveError as error:
            failures.append(f"{HEADINGS[method]} failed. {error}")
    if not optima:
        raise SolveError(" ".join(failures))
    rows = compare_optima(truncation, optima)
    if "lp" in optima:
        rows += _own_rows(optima["lp"], audit, optima.get("pi"))
    reading = read(truncation, list(optima.values())[-1])
    if not (structure := reading.structure()) and isinstance(reading, ListedReading):
        notes.append("No structure was tested: that needs trusted states that differ in one number alone.")
    for trial in trials:
        # The other forms are there to be compared, and are known to defeat some solvers.
        if trial.failure:
            (notes if trial.form in ("textbook", "dual") else failures).append(trial.failure)
    return Check(
        truncation.mdp.size, tuple(rows), tuple(failures), tuple(notes), tuple(structure), tuple(trials)
    )


def compare_optima(truncation: Truncation[System], optima: Mapping[str, FiniteSolution]) -> list[CheckRow]:
    fine, sign = truncation.goal.fine_tolerance, truncation.mdp.sign
    judge = optima.get("pi") or next(iter(optima.values()))
    allowed = allowed_width(judge.policy, judge.cost, fine)
    rows = [_row("optimal cost", {method: sign * o.cost + 0.0 for method, o in optima.items()}, allowed)]

    if judge.constraints:
        for k, (constraint, (value, price)) in enumerate(
            zip(truncation.system.constraints, judge.constraints, strict=True)
        ):
            prices = {method: optimum.constraints[k][1] for method, optimum in optima.items()}
            rows.append(
                _row(f"price of {constraint}", prices, 1e-4 * price + 1e3 * allowed / (abs(value) or 1.0))
            )
        return rows

    # Each policy is evaluated afresh, so a right cost cannot hide a wrong policy.
    excess = {method: excess_cost(optimum.policy, judge) for method, optimum in optima.items()}
    scale = max(allowed, fine * float(np.abs(judge.gain).max())) if judge.has_several_gains else allowed
    rows.append(_row("excess cost of the policy", excess, scale, around=0.0))
    ties = {method: _tied(optimum, judge, fine) for method, optimum in optima.items()}
    if not judge.has_several_gains:
        wrong = {method: int((~tied).sum()) for method, tied in ties.items()}
        rows.append(_row("states with another action", wrong, 0, around=0))

    # Tied actions are made the same first, so that a tie cannot move a reading.
    readings = {}
    for method, optimum in optima.items():
        policy = Policy(optimum.mdp, np.where(ties[method], judge.policy.pairs, optimum.policy.pairs))
        if not np.array_equal(policy.pairs, optimum.policy.pairs):
            optimum = replace(optimum, policy=policy, shares=evaluate(policy).occupation)
        readings[method] = read(truncation, optimum)
    quantities = read(truncation, judge).quantities()
    return rows + [_quantity_row(quantity, readings) for quantity in quantities]


def _tied(optimum: FiniteSolution, judge: FiniteSolution, tolerance: float) -> Mask:
    """The states where two answers take the same action, or actions that one of them finds equal."""
    tie = TIE * allowed_width(judge.policy, judge.cost, tolerance) / judge.mdp.criterion.span
    gaps = [
        np.abs(loss[optimum.policy.pairs] - loss[judge.policy.pairs])
        for loss in (optimum.reduced_costs(), judge.reduced_costs())
    ]
    return np.minimum(*gaps) <= tie


def _own_rows(optimum: FiniteSolution, audit: LpAudit, judge: FiniteSolution | None) -> list[CheckRow]:
    """Under side constraints the objective is the last LP's, whose prices make it the constrained optimum."""
    record, sign, rows = optimum.lp, optimum.mdp.sign, []
    assert record is not None
    if judge:
        costs = {"lp": sign * record.cost + 0.0, "pi": sign * judge.cost + 0.0}
        rows.append(_row(f"{OWN}objective", costs, allowance(judge)))
    measured = {
        "policy's excess cost": (audit.costliest.excess, audit.costliest.allowed),
        "states with a worse action": (audit.worse_actions, 0),
        "primal infeasibility": (record.primal_infeasibility, LP_TOLERANCE),
        "dual infeasibility": (record.dual_infeasibility, LP_TOLERANCE),
        "duality gap": (record.duality_gap, LP_TOLERANCE),
    }
    return rows + [
        _row(OWN + name, {"lp": value}, allowed, around=0.0)
        for name, (value, allowed) in measured.items()
        if value is not None
    ]


def _quantity_row(quantity: Quantity, readings: Mapping[str, Any]) -> CheckRow:
    if quantity.read is None:
        values = {"chain": quantity.chain}
    else:
        values = {method: quantity.read(reading) for method, reading in readings.items()}
    if quantity.exact is not None:
        tied = quantity.tied is not None and quantity.tied in values.values()
        values["closed_form"] = quantity.tied if tied else quantity.exact
    return _row(quantity.name, values, quantity.tolerance)


def _row(name: str, values: dict[str, Any], tolerance: float, around: float | None = None) -> CheckRow:
    difference = _spread([*values.values(), *([] if around is None else [around])])
    return CheckRow(name, values, difference, float(tolerance), difference <= tolerance)


def _spread(values: Sequence[Any]) -> float:
    if any(value is None or isinstance(value, str) for value in values):
        return 0.0 if len(set(values)) == 1 else float("inf")
    return float(np.ptp(np.array(values, dtype=float), axis=0).max())
