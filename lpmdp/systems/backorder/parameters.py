"""The parameters of the backorder system, and their validation."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from lpmdp.systems.parameters import (
    Integer,
    ModelParameters,
    Name,
    NonNegative,
    Parameters,
    Positive,
    numbered,
    require_distinct,
)


class Product(Parameters):
    name: Name | None = None
    demand_rate: NonNegative
    production_rate: Positive
    holding_cost: Positive
    backorder_cost: Positive

    @property
    def load(self) -> float:
        """rho: the share of the machine's time that its demand needs."""
        return self.demand_rate / self.production_rate

    @property
    def critical_tail(self) -> float:
        """h / (h + b): the chance of a backlog at which one more unit of stock stops paying."""
        return self.holding_cost / (self.holding_cost + self.backorder_cost)

    @property
    def priority(self) -> float:
        """b mu: the rate at which working on its backlog cuts the cost rate."""
        return self.backorder_cost * self.production_rate


class Box(Parameters):
    """The box of states. Demand at a lower wall is dropped; production stops at an upper wall."""

    lower: tuple[Annotated[Integer, Field(le=0)], ...]
    upper: tuple[Annotated[Integer, Field(ge=0)], ...]
    charge_walls: bool = False
    """Whether a dropped demand pays an estimate of what it would have cost, as in an automatic box."""


class BackorderParameters(ModelParameters):
    products: Annotated[tuple[Product, ...], Field(min_length=1), BeforeValidator(numbered)]
    truncation: Box | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(str(product.name) for product in self.products)

    @property
    def load(self) -> float:
        return sum(product.load for product in self.products)

    @property
    def by_priority(self) -> list[int]:
        """The products' positions, the largest b mu first."""
        return sorted(range(len(self.products)), key=lambda k: -self.products[k].priority)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_distinct("products", self.names)
        if self.load >= 1 - 1e-12 and self.criterion.has_gain:
            shares = ", ".join(f"product {product.name} {product.load:.2f}" for product in self.products)
            raise ValueError(
                f"demand needs {self.load:.2f} of the machine's time ({shares}).\nAverage cost is finite "
                "only below 1: lower a demand_rate or raise a production_rate"
            )
        if box := self.truncation:
            for side, entries in (("lower", box.lower), ("upper", box.upper)):
                if len(entries) != len(self.products):
                    raise ValueError(
                        f"truncation.{side} must have one entry for each of the {len(self.products)} "
                        f"products, got {len(entries)}"
                    )
        return self
