"""The backorder models that a plan and its bound can be made for."""

from lpmdp.errors import InputError
from lpmdp.systems.backorder.parameters import BackorderParameters

PRODUCT_LIMIT = 100
LOAD_LIMIT = 0.995


def require_plannable(model: BackorderParameters) -> None:
    if not model.criterion.has_gain:
        raise InputError("A plan and its bound are for average cost. Leave out the discount rate.")
    for constraint in model.constraints:
        if model.target_of(constraint) is None:
            raise InputError(
                f"A plan cannot keep {constraint}. It takes only targets such as "
                f"'fill_rate[{model.names[0]}] >= 0.95', for the products {', '.join(model.names[:16])}."
            )
        if constraint.bound >= 1:
            raise InputError(f"No finite stock keeps {constraint}. Give a target below 1, such as 0.95.")
    if len(model.products) > PRODUCT_LIMIT:
        raise InputError(f"A plan has at most {PRODUCT_LIMIT} products. Pool the smallest into families.")
    if model.load > LOAD_LIMIT:
        raise InputError(
            f"Demand needs {model.load:.4f} of the machine's time. Above {LOAD_LIMIT} a simulation cannot "
            "settle, so no plan is made: lower a demand_rate or raise a production_rate."
        )
