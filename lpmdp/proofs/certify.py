"""Build a certificate: an instance, a policy, values, and the bounds that the verifier derives from them.

Nothing that finds the vectors has to be trusted. Poor vectors give wide bounds, never wrong ones.
"""

from dataclasses import replace
from typing import Any

from lpmdp import progress, verifier
from lpmdp.base.statements import QueueStatement
from lpmdp.base.system import System
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.errors import InputError
from lpmdp.proofs.declared import system_part
from lpmdp.proofs.parts import TOLERANCE, as_read
from lpmdp.proofs.queues import queue_body
from lpmdp.proofs.rounding import outward
from lpmdp.proofs.tables import table_parts
from lpmdp.solving.solve import truncate
from lpmdp.truncation.base import Goal, Truncation
from lpmdp.verifier.cells import WORK_LIMIT
from lpmdp.verifier.expressions import OutsideClass

FIRST_FORMAT = {"total": 2, "stages": 2, "rescale": 2, "leads": 2, "start": 3, "system": 4}
"""Of the newer keys. A file gets the lowest format that holds it, so that earlier verifiers read it."""


def certificate_for(model: System, truncation: Truncation[System] | None = None) -> dict[str, Any]:
    """The contents of the file. A caller that has solved the model passes the truncation that it ended on."""
    if not model.has_certificate:
        raise InputError(f"A {model.model} model has no certificate: its results are estimates. Use solve.")
    if model.constraints:
        raise InputError(
            "A model with side constraints has no certificate. Remove them, or use solve's bounds."
        )
    truncation = truncation or truncate(model, Goal())
    statement = model.statement(truncation.mdp)
    notes: list[str] = []
    if isinstance(statement, QueueStatement):
        body = queue_body(statement, truncation.trial, notes)
    else:
        body = {} if statement.is_whole_system else {"stands_for": model.model}
        body |= {"instance": statement.instance, **table_parts(statement.instance, truncation, notes)}
        if model.whole and (system := _system_part(model, truncation, notes)):
            body["system"] = system
        notes = [*verifier.scope(body), *notes]
    version = max(FIRST_FORMAT.get(key, 1) for key in (*body, *body["instance"]))
    return {"certificate": version, **_claims(body), "notes": [*notes, *model.notes()], **body}


def _system_part(model: System, truncation: Truncation[System], notes: list[str]) -> dict[str, Any] | None:
    """The bounds are sought near the optimum without any box that the user gave."""
    assert model.whole
    whole = replace(model.whole, most_work=WORK_LIMIT, most_work_with_tails=WORK_LIMIT)
    durations = whole.dynamics.durations
    if durations and not durations.is_exact:
        notes.append("The system itself has no bounds: phases only approximate its durations.")
        return None
    if durations and not all(own.time.is_exponential for own in durations.running):
        notes.append("The file holds each duration as the rounded rates of a hidden counter.")
    try:
        whole.cells  # noqa: B018  This is quicker than the solve.
        if getattr(model, "truncation", None):
            truncation = truncate(model.replace(truncation=None), Goal())
    except (OutsideClass, InputError) as cause:
        notes.append(f"The system itself has no bounds: {str(cause).rstrip('.')}.")
        return None
    return system_part(whole, truncation.trial or policy_iteration(truncation.mdp, TOLERANCE), notes)


def _claims(body: dict[str, Any]) -> dict[str, Any]:
    progress.report("checking the certificate in exact arithmetic")
    try:
        proved = verifier.prove(body | {"instance": as_read(body["instance"])})
    except (verifier.Malformed, verifier.Unproved) as error:
        raise InputError(
            f"No certificate can be written: {error}. Use a smaller model or truncation."
        ) from None
    claims: dict[str, Any] = {key: list(outward(*bounds)) for key, bounds in proved.items()}
    lower, upper = proved["bounds"]
    return claims | ({"optimum": str(lower)} if lower == upper else {})
