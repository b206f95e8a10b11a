"""Build a certificate: an instance, a policy, values, and the bounds that the verifier derives from them."""

from contextlib import suppress
from fractions import Fraction
from importlib.util import find_spec
from typing import Any

import numpy as np

from lpmdp import progress, verifier
from lpmdp.errors import InputError, SolveError
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.proofs import witnesses
from lpmdp.proofs.exact import EXACT_STATES, Choice, as_written, exact_optimum, whole_numbers
from lpmdp.proofs.rounding import WIDE, outward
from lpmdp.proofs.witnesses import TOLERANCE, Queue
from lpmdp.solving.solve import solve, truncate
from lpmdp.systems.system import System
from lpmdp.systems.table.rows import KNOWN, LABELS
from lpmdp.systems.truncation import Goal

STATES = 1_000_000
DECADES = 13.5
"""An automatic box reaches to where the workload's tail has fallen by this many powers of ten."""


def certificate_for(model: System) -> dict[str, Any]:
    builders = {"backorder": _queue, "lost-sales": _queue, "table": _table}
    if model.model not in builders:
        raise InputError(f"A {model.model} model has no certificate: its results are estimates. Use solve.")
    if model.constraints:
        raise InputError(
            "A model with side constraints has no certificate. Remove them, or use solve's bounds."
        )
    notes: list[str] = []
    body = builders[model.model](model, notes)
    progress.report("checking the certificate in exact arithmetic")
    try:
        proved = verifier.prove(_as_read(body))
    except (verifier.Malformed, verifier.Unproved) as error:
        raise InputError(
            f"No certificate can be written: {error}. Use a smaller model or truncation."
        ) from None
    claims: dict[str, Any] = {key: list(outward(*bounds)) for key, bounds in proved.items()}
    lower, upper = proved["bounds"]
    claims |= {"optimum": str(lower)} if lower == upper else {}
    return {"certificate": 1, **claims, "notes": notes, **body}


def _as_read(body: dict[str, Any]) -> dict[str, Any]:
    """With the instance's floats as the decimals that the file will show."""

    def exact(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: exact(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(exact, value))
        return Fraction(repr(value)) if isinstance(value, float) else value

    return body | {"instance": exact(body["instance"])}


def _exact_part(menus: Any, optimum: FiniteEvaluation, notes: list[str]) -> dict[str, Any] | None:
    """`menus` is a function that lists each state's choices in exact arithmetic, and gives alpha."""
    if optimum.mdp.size > EXACT_STATES:
        return None
    if not find_spec("flint"):
        notes.append("For the optimum as a fraction, install the extra: pip install 'lpmdp[exact]'.")
        return None
    choices, discount = menus()
    policy, gains, values = exact_optimum(choices, discount, optimum.policy.actions.tolist())
    part: Any = whole_numbers(values=values, **({"gains": gains} if len(set(gains)) > 1 else {}))
    # Python refuses to read or print a whole number of more than 4,300 digits.
    if max(part["scale"], *map(abs, part["values"])).bit_length() > 13_000:
        return None
    return {"policy": policy, **part}


def _table(model: Any, notes: list[str]) -> dict[str, Any]:
    rows = model.rows
    if len(rows.states) > STATES:
        raise InputError(
            f"A certificate holds at most {STATES:,} transitions, and the table has {len(rows.states):,}."
        )
    optimum = solve(model, method="pi", tolerance=TOLERANCE).reading.evaluation
    numbers = {
        name: list(map(as_written, values.tolist())) for name, values in rows.numbers.items() if name in KNOWN
    }
    ends = list(zip(rows.states.tolist(), rows.actions.tolist(), rows.targets.tolist(), strict=True))
    discounts = {key: value for key, value in model.to_dict().items() if key.startswith("discount")}

    instance = {
        "model": "table",
        **discounts,
        "states": list(map(str, rows.state_labels)),
        "actions": list(map(str, rows.action_labels)),
        "columns": [*LABELS, *numbers],
        "rows": [[*end, *map(str, cells)] for end, *cells in zip(ends, *numbers.values(), strict=True)],
    }

    def menus() -> tuple[list[list[Choice]], Fraction]:
        pairs, _, discount = verifier.read_table(_as_read({"instance": instance})["instance"])
        found: list[list[Choice]] = [[] for _ in rows.state_labels]
        for state, action, cost, moves in pairs:
            rates: dict[int, Fraction] = {}
            for target, rate in moves:
                if target != state and rate:
                    rates[target] = rates.get(target, 0) + rate
            found[state].append(Choice(action, cost, rates))
        return found, discount

    part = _exact_part(menus, optimum, notes)
    if part is None and np.ptp(optimum.gain) > 0:
        raise InputError(
            f"A gain that differs by state is certified only exactly: that needs "
            f"at most {EXACT_STATES} states, "
            "and pip install 'lpmdp[exact]'."
        )
    return {"instance": instance, "finite": part or witnesses.vectors(optimum)}


def _queue(model: Any, notes: list[str]) -> dict[str, Any]:
    solved: Any = truncate(model, Goal()).system
    instance = {key: value for key, value in solved.to_dict().items() if key not in ("format", "constraints")}
    box, is_backorder = instance["truncation"], model.model == "backorder"
    low, high = (
        (box["lower"], box["upper"]) if is_backorder else ([-box["orders"], 0], [0, solved.base_stock])
    )
    axes, start, may_idle, discount = verifier.read_queue(_as_read({"instance": instance})["instance"])
    queue = Queue(axes, start, may_idle, float(discount))
    low = [bottom if axis.floor is None else 0 for axis, bottom in zip(axes, low, strict=True)]
    high = [
        top if axis.demand or axis.ceiling is not None else 0
        for axis, top in zip(queue.axes, high, strict=True)
    ]
    relaxed_low, relaxed_high = low, high
    if not model.truncation:
        # A certificate's box drops demand without a charge, so every axis must be as deep as the workload.
        decades = DECADES
        while witnesses.size_of([-d for d in queue.depths(decades)], high) > STATES / 3 and decades > 2:
            decades -= 0.5
        low = (
            [-d for d in queue.depths(decades)]
            if is_backorder
            else [min(low[0], -3 * queue.depths(decades)[0]), 0]
        )
        relaxed_low = [-d for d in queue.depths(0.75 * decades)] if is_backorder else low
        relaxed_high = [
            max(top, -2 * d // 3) if is_backorder else top for top, d in zip(high, relaxed_low, strict=True)
        ]
    if max(witnesses.size_of(low, high), witnesses.size_of(relaxed_low, relaxed_high)) > STATES:
        raise InputError(f"A certificate's box holds at most {STATES:,} states. Give a smaller truncation.")
    if model.truncation and model.truncation.charge_walls:
        notes.append("A certificate's box does not charge its walls.")
    if not is_backorder and model.base_stock is None:
        notes.append(
            f"The bounds are for the base stock {solved.base_stock}. That it is the best is not proved."
        )

    def truncation(low: list[int]) -> dict[str, Any]:
        return {"lower": low, "upper": high} if is_backorder else {"orders": -low[0]}

    # The box's own optimum plays the walls. The policy for the upper bound comes from one that charges them.
    charged = solve(solved.replace(truncation=truncation(low) | {"charge_walls": True}), method="pi")
    mdp, actions = queue.mdp(low, high), charged.policy.actions
    actions = actions if is_backorder else actions.reshape(charged.policy.mdp.grid.shape)[::-1].ravel()
    # A user's own box is left as it is.
    aim = Policy(mdp, mdp.pairs_of(actions)), 0.0 if model.truncation else charged.cost * (1 - WIDE)
    optimum = witnesses.deepened(queue, low, high, *aim)
    part = _exact_part(lambda: (queue.menus(optimum.mdp), discount), optimum, notes)
    part = part or witnesses.vectors(optimum)
    part.pop("gains", None)
    finite = witnesses.box_of(optimum.mdp)
    body = {"instance": instance | {"truncation": truncation(finite["lower"])}, "finite": finite | part}

    with suppress(verifier.Unproved, verifier.Malformed, SolveError):
        if above := witnesses.upper_witness(queue, mdp, actions):
            verifier.system_upper_bound(_as_read(body)["instance"], above)
            relaxed = witnesses.deepened(queue, relaxed_low, relaxed_high, *aim, relaxed=True)
            return body | {"below": witnesses.lower_witness(relaxed), "above": above}
    notes.append(
        "There are no bounds for the untruncated system: no Lyapunov function "
        "covers the policy at this box's "
        "walls. The box must let every product be made, and be at most 20,000 deep."
    )
    return body
