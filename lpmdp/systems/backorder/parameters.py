"""The parameters of the backorder system, and their validation."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)

from lpmdp.base.parameters import (
    Constraint,
    Integer,
    ModelParameters,
    Name,
    NonNegative,
    Number,
    Parameters,
    Positive,
    numbered,
    require_distinct,
)
from lpmdp.mdp.model import measure_name


class Product(Parameters):
    name: Name | None = None
    demand_rate: NonNegative
    production_rate: Positive
    holding_cost: Positive
    fill_rate: Number | None = None
    """A target: the least share of its demand to be met from stock. With one, backorders may be free."""
    backorder_cost: Number

    @field_validator("fill_rate")
    @classmethod
    def _a_share(cls, target: float | None) -> float | None:
        if target is not None and not 0 < target < 1:
            remedy = f"For {target:g}%, write {target / 100:g}" if 1 < target < 100 else ""
            remedy = "No finite stock meets all demand" if target in (1, 100) else remedy
            raise ValueError(f"must be above 0 and below 1, got {target:g}. {remedy}".strip())
        return target

    @field_validator("backorder_cost")
    @classmethod
    def _free_only_with_a_target(cls, cost: float, info: Any) -> float:
        has_target = info.data.get("fill_rate", "refused") is not None
        if cost < 0 or not (cost or has_target):
            raise ValueError(f"must be {'at least' if has_target else 'greater than'} 0, got {cost:g}")
        return cost

    @model_validator(mode="before")
    @classmethod
    def _target_or_cost(cls, fields: Any) -> Any:
        if isinstance(fields, Mapping) and fields.get("fill_rate") is not None:
            return {"backorder_cost": 0.0, **fields}
        return fields

    @model_serializer(mode="wrap")
    def _without_unset_target(self, serialise: Any) -> Any:
        """A product without a target has the fingerprint that it would have without the key."""
        return {key: value for key, value in serialise(self).items() if (key, value) != ("fill_rate", None)}

    @property
    def load(self) -> float:
        """rho: the share of the machine's time that its demand needs."""
        return self.demand_rate / self.production_rate

    @property
    def critical_tail(self) -> float:
        """h / (h + b): the chance of a backlog at which one more unit of stock stops paying."""
        return self.holding_cost / (self.holding_cost + self.backorder_cost)

    @property
    def urgency(self) -> float:
        """b or, if it is more, the backorder cost under which its target is the critical fractile."""
        target = self.fill_rate or 0.0
        return max(self.backorder_cost, self.holding_cost * target / (1 - target))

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


class Target(Constraint):
    """The constraint that a product's `fill_rate` stands for."""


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

    @property
    def targets(self) -> tuple[float, ...]:
        """The least fill rate that the constraints ask of each product; 0 where they ask none."""
        return tuple(
            max([0.0, *(c.bound for c in self.constraints if self.target_of(c) == name)])
            for name in self.names
        )

    @property
    def without_backorder_cost(self) -> str:
        """The products whose backorders are free, for a message. Empty if there are none."""
        names = [str(product.name) for product in self.products if not product.backorder_cost]
        if len(names) > 3:
            return f"{names[0]} and {len(names) - 1} other products"
        return f"product{'s' * (len(names) > 1)} {', '.join(names)}" if names else ""

    def target_of(self, constraint: Constraint) -> str | None:
        """The product for whose fill rate a constraint sets a target, if it does."""
        names = {measure_name("fill_rate", name): name for name in self.names}
        names |= {"fill_rate": self.names[0]} if len(names) == 1 else {}
        by_name = isinstance(constraint.measure, str) and constraint.at_least is not None
        return names.get(constraint.name) if by_name else None

    @model_validator(mode="after")
    def _targets_as_constraints(self) -> Self:
        targets = [
            Target(measure="fill_rate", product=product.name, at_least=product.fill_rate)
            for product in self.products
            if product.fill_rate
        ]
        object.__setattr__(self, "constraints", (*targets, *_stated(self.constraints)))
        return self

    @field_serializer("constraints", mode="wrap")
    def _without_targets(self, constraints: tuple[Constraint, ...], serialise: Any) -> Any:
        """The products hold the targets, so that each is stated once."""
        return serialise(_stated(constraints))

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


def _stated(constraints: tuple[Constraint, ...]) -> tuple[Constraint, ...]:
    return tuple(constraint for constraint in constraints if not isinstance(constraint, Target))
