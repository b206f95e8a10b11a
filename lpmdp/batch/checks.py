"""Check an instance of a suite: by every method, and against what the suite has stored about it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from lpmdp.analysis.crosscheck import Check, CheckRow, crosscheck
from lpmdp.analysis.lp_audit import LP_TOLERANCE
from lpmdp.analysis.solver_runs import Named
from lpmdp.batch.manifests import Member
from lpmdp.proofs.certificates import verify
from lpmdp.solving.solve import solve


def check_member(
    member: Member, *, tolerance: float | None, solvers: Sequence[Named], solver_options: Mapping[str, Any]
) -> Check:
    """`crosscheck`, with a row for the manifest's cost. Any certificate must prove that cost."""
    model, stored = member.load(), member.entry["cost"]
    check = crosscheck(model, tolerance=tolerance, solvers=solvers, solver_options=solver_options)
    solution = solve(model, method="pi")
    estimates = (solution.error_estimate or 0.0) + (member.entry.get("error_estimate") or 0.0)
    allowed = LP_TOLERANCE * abs(stored) + estimates
    difference = abs(solution.cost - stored)
    row = CheckRow("cost in the manifest", {"pi": solution.cost}, difference, allowed, difference <= allowed)
    failures = []
    if member.certificate:
        proof = verify(member.certificate)
        if not (proof.passed and proof.bounds):
            failures.append(f"The certificate proves nothing. {' '.join(proof.notes)}")
        elif not proof.bounds[0] - allowed <= stored <= proof.bounds[1] + allowed:
            failures.append(f"The manifest's cost, {stored:.10g}, lies outside the certificate's bounds.")
    return replace(check, rows=(*check.rows, row), failures=(*check.failures, *failures))
