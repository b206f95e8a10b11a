"""The parameters of the lost-sales system, and their validation."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from lpmdp.base.parameters import Integer, ModelParameters, NonNegative, Parameters, Positive


class Orders(Parameters):
    arrival_rate: NonNegative
    production_rate: Positive
    waiting_cost: Positive

    @property
    def load(self) -> float:
        return self.arrival_rate / self.production_rate


class Stock(Parameters):
    demand_rate: NonNegative
    production_rate: Positive
    holding_cost: NonNegative
    lost_sale_cost: NonNegative


class OrderLimit(Parameters):
    """An order that finds this many waiting is dropped."""

    orders: Annotated[Integer, Field(ge=1)]
    charge_walls: bool = False
    """Whether a dropped order pays an estimate of what it would have cost, as in an automatic box."""


class LostSalesParameters(ModelParameters):
    base_stock: Annotated[Integer, Field(ge=0)] | None = None
    idling: bool = False
    orders: Orders
    stock: Stock
    truncation: OrderLimit | None = None

    @property
    def top(self) -> int:
        """The base stock, where it is known to be set."""
        assert self.base_stock is not None
        return self.base_stock

    @property
    def intensity(self) -> float:
        """The thesis's a: the load of the stock's demand on the time that the orders leave."""
        spare = 1 - self.orders.load
        return self.stock.demand_rate / self.stock.production_rate / spare if spare > 0 else float("inf")

    @property
    def has_product_form(self) -> bool:
        return self.orders.production_rate == self.stock.production_rate and self.orders.load < 1

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.orders.load >= 1 - 1e-12 and self.criterion.has_gain:
            raise ValueError(
                f"orders need {self.orders.load:.2f} of the machine's time, so their queue is unstable.\n"
                "Average cost is finite only below 1: lower orders.arrival_rate or "
                "raise orders.production_rate"
            )
        if self.base_stock is None and not self.stock.holding_cost:
            raise ValueError(
                "stock.holding_cost is 0, so more stock is always better and there is no best base stock. "
                "Give a base_stock or a positive holding_cost"
            )
        return self
