"""A system without truncation, under side constraints. Its priced optimum, less p . b, is a lower bound."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

from .cells import Declaration, ranges_of
from .common import Malformed, number, require
from .constraints import read_side
from .declared import Whole, lower_bound
from .queues import Level, read_queue, system_lower_bound

Charges = list[dict[str, Fraction]]
"""A queue's measure: for each level, what it adds to the costs of a `Level`."""


def queue_measures(instance: dict[str, Any]) -> dict[str, Charges]:
    axes, one = read_queue(instance)[0], Fraction(1)
    known: dict[str, Charges] = {"utilisation": [{"making": one} for _ in axes]}
    if instance["model"] == "lost-sales":
        orders, stock = axes
        return known | {
            "waiting_orders": [{"below": one}, {}],
            "waiting_cost": [{"below": orders.below}, {}],
            "fill_rate": [{}, {"in_stock": one}],
            "mean_stock": [{}, {"above": one}],
            "holding_cost": [{}, {"above": stock.above}],
            "lost_sales": [{}, {"at_zero": stock.demand}],
            "lost_sale_cost": [{}, {"at_zero": stock.at_zero}],
        }
    for k, (axis, product) in enumerate(zip(axes, instance["products"], strict=True)):
        for name, own in {
            "utilisation": {"making": one},
            "fill_rate": {"in_stock": one},
            "mean_stock": {"above": one},
            "holding_cost": {"above": axis.above},
            "mean_backlog": {"below": one},
            "backorder_cost": {"below": axis.below},
        }.items():
            charges = known[f"{name}[{product['name']}]"] = [own if j == k else {} for j in range(len(axes))]
            known |= {name: charges} if len(axes) == 1 else {}
    return known


def priced_levels(instance: dict[str, Any], names: list[str], weights: list[Fraction]) -> list[Level]:
    axes, measures = read_queue(instance)[0], queue_measures(instance)
    for name, weight in zip(names, weights, strict=True):
        for k, charges in enumerate(measures[name] if weight else ()):
            axes[k] = replace(
                axes[k], **{key: getattr(axes[k], key) + weight * x for key, x in charges.items()}
            )
    require(
        all((a.above >= 0 or a.ceiling is not None) and (a.below >= 0 or a.floor is not None) for a in axes),
        "the priced cost falls without limit beyond the box",
    )
    return axes


def priced_declaration(system: dict[str, Any], weights: list[Fraction]) -> Whole:
    """Each measure is listed as the costs are: by time, by decision and by event."""
    keys = system["declaration"]

    def priced(own: list[Any], key: str, event: int | None = None) -> list[Any]:
        return own + [
            [weight * number(x), expression]
            for measure, weight in zip(system["measures"], weights, strict=True)
            if weight
            for x, expression in (measure if event is None else measure["events"][event])[key]
        ]

    events = [event | {"costs": priced(event["costs"], "costs", k)} for k, event in enumerate(keys["events"])]
    costs = {key: priced(keys[key], key) for key in ("costs", "decision_costs")}
    return Whole(Declaration(keys | costs | {"events": events}), ranges_of(*system["domain"]))


def charges_of(constraints: list[dict[str, Any]], system: dict[str, Any]) -> tuple[list[Fraction], Fraction]:
    """The weight of each measure in the priced cost rate, and p . b."""
    prices = [number(price) for price in system["prices"]]
    require(all(price >= 0 for price in prices), "a price is negative")
    if any("total" in constraint for constraint in constraints):
        raise Malformed("a system's constraints are on means")
    stated = (
        system["queue"].get("discount_rate", 0) if "queue" in system else system["declaration"]["discount"]
    )
    sides = list(zip(prices, map(read_side, constraints), strict=True))
    weights = [price * side * (number(stated) or 1) for price, (side, _) in sides]
    return weights, sum((price * side * limit for price, (side, limit) in sides), Fraction(0))


def priced_bounds(constraints: list[dict[str, Any]], system: dict[str, Any]) -> tuple[Any, Any]:
    """On the optimal cost or reward. The end that needs a policy is None."""
    weights, refund = charges_of(constraints, system)
    if "queue" in system:
        if system["queue"]["model"] not in ("backorder", "lost-sales"):
            raise Malformed("its queue is of no known model")
        axes = priced_levels(system["queue"], [own["measure"] for own in constraints], weights)
        return system_lower_bound(system["queue"], system["below"], axes) - refund, None
    whole = priced_declaration(system, weights)
    lower = lower_bound(whole, system["below"]) - refund
    return (lower, None) if whole.declaration.sign > 0 else (None, -lower)
