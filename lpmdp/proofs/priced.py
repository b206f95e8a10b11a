"""Find the values that let the verifier bound a constrained system without truncation, from its prices."""

from copy import copy
from dataclasses import replace
from typing import Any

from lpmdp.base.statements import QueueStatement
from lpmdp.base.system import System
from lpmdp.bounds.statement import declaration_of
from lpmdp.bounds.verdicts import WholeModel
from lpmdp.lp.limits import with_prices
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.rounding import as_written
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.proofs.declared import lower_part, stated_domain
from lpmdp.proofs.lyapunov import WorkloadExponentials
from lpmdp.proofs.parts import Part, as_read
from lpmdp.proofs.queues import QueueProof
from lpmdp.solving.constrained import limits_of
from lpmdp.verifier.priced import charges_of, priced_bounds, priced_declaration, queue_measures
from lpmdp.verifier.queues import read_queue


def _prices(model: System, solved: FiniteSolution, known: Any, notes: list[str]) -> list[float]:
    """A measure that the verifier does not know has the price 0, which gives a valid but weaker bound."""
    prices = []
    for constraint, (_, price) in zip(model.constraints, solved.constraints, strict=True):
        is_known = isinstance(constraint.measure, str) and constraint.name in known
        prices.append(price if is_known else 0.0)
        if price and not is_known:
            notes.append(
                f"The system's bound ignores {constraint}: that measure is not one of the model's own."
            )
    return prices


def priced_queue(
    model: System, statement: QueueStatement, solved: FiniteSolution, stated: list[Part], notes: list[str]
) -> Part:
    """The certificate's `priced_system`. `stated` are the constraints as its instance has them."""
    instance = statement.instance(statement.box)
    del instance["truncation"]
    prices = _prices(model, solved, queue_measures(as_read(instance)), notes)

    def priced(mdp: FiniteMDP) -> FiniteMDP:
        return with_prices(mdp, limits_of(model.constraints, mdp), prices)

    axes, _, _, discount = read_queue(as_read(instance))
    queue = QueueProof(statement, WorkloadExponentials(axes, float(discount)), priced)
    below = queue.lower_part(queue.boxes()[1], solved.priced)
    system = {"prices": [str(as_written(price)) for price in prices], "queue": instance, "below": below}
    priced_bounds(stated, system | {"queue": as_read(instance)})
    return system


def priced_model(
    model: System, whole: WholeModel, solved: FiniteSolution, stated: list[Part], notes: list[str]
) -> Part | None:
    """The same for a declared model."""
    prices = _prices(model, solved, whole.dynamics.measure_names, notes)
    names = [own.name if price else None for own, price in zip(model.constraints, prices, strict=True)]
    # As costs, the measures are checked to mean on each cell what they mean when the model is solved.
    paying = copy(whole.dynamics)
    paying.weights = {**paying.weights, **dict.fromkeys(filter(None, names), 1)}
    replace(whole, dynamics=paying).cells  # noqa: B018

    declaration = declaration_of(whole.dynamics, measures=names)
    system = {"prices": [str(as_written(price)) for price in prices], "measures": declaration.pop("measures")}
    system |= {"declaration": declaration, "domain": stated_domain(whole)}
    weights, refund = charges_of(stated, system)
    below = lower_part(priced_declaration(system, weights), solved, refund, notes)
    return below and system | {"below": below}
