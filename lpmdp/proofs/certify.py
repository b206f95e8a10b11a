"""Build a certificate: an instance, a policy, values, and the bounds that the verifier derives from them.

Nothing that finds the vectors has to be trusted. Poor vectors give wide bounds, never wrong ones.
"""

from dataclasses import replace
from typing import Any

from lpmdp import progress, verifier
from lpmdp.base.statements import QueueStatement
from lpmdp.base.system import System
from lpmdp.bounds.verdicts import WholeModel
from lpmdp.errors import InputError, SolveError
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.proofs.declared import system_part
from lpmdp.proofs.parts import TOLERANCE, Part, as_read
from lpmdp.proofs.queues import queue_body
from lpmdp.proofs.rounding import outward
from lpmdp.proofs.tables import table_parts
from lpmdp.solving.methods import Settings, optimise
from lpmdp.solving.solve import truncate
from lpmdp.truncation.base import Goal, Truncation
from lpmdp.verifier.cells import WORK_LIMIT
from lpmdp.verifier.expressions import OutsideClass

FIRST_FORMAT = {"total": 2, "stages": 2, "rescale": 2, "leads": 2, "start": 3, "system": 4, "constraints": 5}
"""Of the newer keys. A file gets the lowest format that holds it, so that earlier verifiers read it."""


def certificate_for(model: System, truncation: Truncation[System] | None = None) -> dict[str, Any]:
    """The contents of the file. A caller that has solved the model passes the truncation that it ended on."""
    if not model.has_certificate:
        raise InputError(f"A {model.model} model has no certificate: its results are estimates. Use solve.")
    truncation = truncation or truncate(model, Goal())
    notes: list[str] = []
    if model.constraints:
        from lpmdp.proofs.constrained import constrained_body  # It loads SciPy's optimisers, which is slow.

        body = constrained_body(truncation, notes)
        if system := _priced_system(model, truncation, body["instance"]["constraints"], notes):
            body["priced_system"] = system
        notes = [*verifier.scope(body), *notes]
    elif isinstance(statement := model.statement(truncation.mdp), QueueStatement):
        body = queue_body(statement, truncation.trial, notes)
    else:
        body = {} if statement.is_whole_system else {"stands_for": model.model}
        body |= {"instance": statement.instance, **table_parts(statement.instance, truncation, notes)}
        if model.whole and (found := _whole_system(model, truncation, notes)):
            whole, truncation = found
            if system := system_part(whole, _optimum(truncation), notes):
                body["system"] = system
        notes = [*verifier.scope(body), *notes]
    version = max(FIRST_FORMAT.get(key, 1) for key in (*body, *body["instance"]))
    return {"certificate": version, **_claims(body), "notes": [*notes, *model.notes()], **body}


def _optimum(truncation: Truncation[System]) -> FiniteSolution:
    if isinstance(truncation.trial, FiniteSolution):
        return truncation.trial
    return optimise(truncation.mdp, Settings("pi", tolerance=TOLERANCE), truncation.system.constraints)


def _priced_system(
    model: System, truncation: Truncation[System], stated: list[Part], notes: list[str]
) -> Part | None:
    """Under side constraints, what bounds the system without truncation from one side."""
    from lpmdp.proofs.priced import priced_model, priced_queue

    try:
        if model.whole:
            found = _whole_system(model, truncation, notes)
            return found and priced_model(model, found[0], _optimum(found[1]), stated, notes)
        if isinstance(statement := model.statement(truncation.mdp), QueueStatement):
            return priced_queue(model, statement, _optimum(truncation), stated, notes)
    except (verifier.Unproved, verifier.Malformed, InputError, SolveError) as cause:
        notes.append(f"The system itself has no bounds: {str(cause).rstrip('.')}.")
    return None


def _whole_system(
    model: System, truncation: Truncation[System], notes: list[str]
) -> tuple[WholeModel, Truncation[System]] | None:
    """A declared model that can be bounded, and its truncation without any box that the user gave."""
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
    return whole, truncation


def _claims(body: dict[str, Any]) -> dict[str, Any]:
    progress.report("checking the certificate in exact arithmetic")
    try:
        proved = verifier.prove(
            body | {key: as_read(body[key]) for key in ("instance", "priced_system") if key in body}
        )
    except (verifier.Malformed, verifier.Unproved) as error:
        raise InputError(
            f"No certificate can be written: {error}. Use a smaller model or truncation."
        ) from None
    claims: dict[str, Any] = {key: list(outward(*bounds)) for key, bounds in proved.items()}
    lower, upper = proved["bounds"]
    return claims | ({"optimum": str(lower)} if lower == upper else {})
