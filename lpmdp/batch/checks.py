"""Check an instance of a suite: by every method, and against what the suite has stored about it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from lpmdp.analysis.crosscheck import Check, CheckRow, crosscheck
from lpmdp.analysis.lp_audit import LP_TOLERANCE
from lpmdp.analysis.solver_runs import Named
from lpmdp.batch.manifests import OPEN, Member
from lpmdp.proofs.certificates import verify
from lpmdp.solving.restrictions import best_under
from lpmdp.solving.solution import Solution


def check_member(
    member: Member, *, tolerance: float | None, solvers: Sequence[Named], solver_options: Mapping[str, Any]
) -> Check:
    """`crosscheck`, with a row for the manifest's cost. Any certificate must prove that cost.

    Under a restriction the search is run again. It need not end where an open one did.
    """
    model, stored = member.load(), member.entry["cost"]
    check = crosscheck(model, tolerance=tolerance, solvers=solvers, solver_options=solver_options)
    solution = best_under(model, member.restriction)
    estimates = (solution.error_estimate or 0.0) + (member.entry.get("error_estimate") or 0.0)
    allowed = LP_TOLERANCE * abs(stored) + estimates
    if is_open := member.entry.get("basis") == OPEN:
        allowed += max(upper - lower for lower, upper in (member.entry["bounds"], solution.bounds))
    difference = abs(solution.cost - stored)
    row = CheckRow("cost in the manifest", {"pi": solution.cost}, difference, allowed, difference <= allowed)
    failures = list(_false_claims(member, solution, allowed))
    notes = ["The optimum is not known: the manifest's cost is only the best found."] if is_open else []
    if member.certificate:
        proof = verify(member.certificate)
        if not (proof.passed and proof.bounds):
            failures.append(f"The certificate proves nothing. {' '.join(proof.notes)}")
        elif not proof.bounds[0] - allowed <= stored <= proof.bounds[1] + allowed:
            failures.append(f"The manifest's cost, {stored:.10g}, lies outside the certificate's bounds.")
    return replace(
        check, rows=(*check.rows, row), failures=(*check.failures, *failures), notes=(*check.notes, *notes)
    )


def _false_claims(member: Member, solution: Solution, allowed: float) -> Iterator[str]:
    """What is wrong in the entry of an instance with side constraints or a restriction."""
    if not ("constraints" in member.entry or member.restriction):
        return
    stored, bounds = member.entry["cost"], member.entry["bounds"]
    if not bounds[0] - allowed <= stored <= bounds[1] + allowed:
        yield f"The manifest's cost, {stored:.10g}, lies outside its own bounds."
    for name, objective in member.entry.get("objectives", {}).items():
        sign = solution.policy.mdp.sign if name.endswith(".mps") else 1
        if abs(sign * objective - stored) > allowed:
            yield f"The manifest's objective for {name}, {objective:.10g}, is not the optimum."
    if member.restriction and member.entry["basis"] != OPEN:
        from lpmdp.solving.changed.known import is_closed  # It loads Pyomo, which is slow.

        if not is_closed(bounds):
            yield "The manifest calls the optimum known, but its bounds do not meet."
        if not is_closed(solution.bounds):
            yield "The search did not close its gap this time, so the optimum is not confirmed."
