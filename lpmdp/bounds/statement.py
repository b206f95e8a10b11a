"""A declared model as the verifier reads it: plain data, with its expressions as one list of nodes."""

from collections.abc import Mapping, Sequence
from typing import Any

from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.events import EventDynamics
from lpmdp.language.nodes import ONE, Node, node, number, substituted, variable
from lpmdp.language.periods import PeriodDynamics
from lpmdp.language.scope import Expression
from lpmdp.language.variables import Variable
from lpmdp.mdp.rounding import as_written
from lpmdp.rules.formulas import ByFormula
from lpmdp.verifier.expressions import OutsideClass


def declaration_of(
    dynamics: DeclaredDynamics, rule: ByFormula | None = None, measures: Sequence[str | None] = ()
) -> dict[str, Any]:
    """With a `rule`, only its actions are allowed. Any `measures` are listed too, as the costs are."""
    if dynamics.until is not None or dynamics.criterion.stages:
        raise OutsideClass(f"{'stages' if dynamics.criterion.stages else 'until'} ends the process")
    places: dict[Node, int] = {}
    nodes: list[list[Any]] = []

    def place(at: Node) -> int:
        if at not in places:
            leaf = [str(as_written(at.value)) if at.is_number else at.value]
            nodes.append([at.operation, *(map(place, at.arguments) if at.arguments else leaf)])
            places[at] = len(nodes) - 1
        return places[at]

    def shifted(root: Node) -> Node:
        """With the constant that each draw adds to its law."""
        offsets = {d.node: node("+", d.node, number(d.offset)) for d in dynamics.draws if d.offset}
        return substituted(root, offsets) if offsets else root

    def written(expression: Expression, root: Node | None = None) -> list[Any]:
        return [expression.source.key, place(shifted(root or expression.node))]

    def update(changes: Mapping[int, Expression]) -> list[Any]:
        return [
            written(changes[k], _stored(target, changes[k])) if k in changes else None
            for k, target in enumerate(dynamics.variables)
        ]

    payers, lumps = (
        (dynamics.payers, dynamics.decision_lumps) if isinstance(dynamics, EventDynamics) else ({}, [])
    )
    weights = dynamics.weights

    def paid(weights: Mapping[str, Any]) -> dict[str, Any]:
        own = {name: [w, written(dynamics.parts[name])] for name, w in weights.items() if name not in payers}
        return {
            "costs": [part for name, part in own.items() if name not in lumps],
            "decision_costs": [part for name, part in own.items() if name in lumps],
        }

    def paid_at(event: int, weights: Mapping[str, Any]) -> list[Any]:
        return [
            [w, written(payers[name][event])] for name, w in weights.items() if event in payers.get(name, ())
        ]

    allowed = [written(condition) for condition in dynamics.allowed]
    if rule is not None:
        levels = {variable(name): number(value) for name, value in rule.levels.items()}
        for decision, own in zip(dynamics.decisions, rule.dynamics.rules[rule.name].decide, strict=True):
            allowed.append(
                written(own, node("==", decision.stored, substituted(_stored(decision, own), levels)))
            )
    if isinstance(dynamics, EventDynamics):
        events = [
            {
                "rate": written(e.rate, e.intensity),
                "costs": paid_at(k, weights),
                "update": update(dynamics.at_once | e.update),
            }
            for k, e in enumerate(dynamics.events)
        ]
    else:
        assert isinstance(dynamics, PeriodDynamics)
        events = [{"rate": ["", place(ONE)], "costs": [], "update": update(dynamics.update)}]
    draws = [
        [d.name, d.law, *([d.source.key, place(shifted(x))] for x in d.arguments)] for d in dynamics.draws
    ]
    discount = (
        dynamics.criterion.discount
        if dynamics.time == "continuous"
        else round(dynamics.criterion.discount, 15)
    )
    listed = [
        {**paid(own), "events": [{"costs": paid_at(k, own)} for k in range(len(events))]}
        for own in ({name: 1} if name else {} for name in measures)
    ]
    starts, ranges = dynamics.start[:, 0].tolist(), zip(dynamics.decisions, dynamics.ranges, strict=True)
    return {
        "model": "events" if dynamics.time == "continuous" else "periods",
        "sense": "minimise" if dynamics.sign > 0 else "maximise",
        "discount": str(as_written(discount)),
        "variables": [[v.name, v.low, v.high, x] for v, x in zip(dynamics.variables, starts, strict=True)],
        "decisions": [[decision.name, *map(written, ends)] for decision, ends in ranges],
        "allowed": allowed,
        "draws": draws,
        **paid(weights),
        "events": events,
        "nodes": nodes,
        **({"measures": listed} if listed else {}),
    }


def _stored(target: Variable, new: Expression) -> Node:
    return new.node if target.choices is None else target.storing(new.node)
