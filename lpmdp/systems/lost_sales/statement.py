"""The lost-sales system in a certificate. Its levels are (-orders, stock)."""

from typing import Any

from lpmdp.base.statements import UNCHARGED, Depths, LevelBox, QueueStatement
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.states import Lattice
from lpmdp.systems.lost_sales.build import build
from lpmdp.systems.lost_sales.parameters import LostSalesParameters, OrderLimit


class LostSalesStatement(QueueStatement):
    signs = (-1, 1)

    def __init__(self, system: LostSalesParameters, solved: Lattice) -> None:
        """`solved` gives the longest queue, and the base stock if `system` leaves that open."""
        given = system.truncation
        longest, top = (int(x.max()) for x in solved.mesh())
        self.system = system.replace(base_stock=top)
        self.box = LevelBox((-longest, 0), (0, top))
        self.is_given = given is not None
        self.notes = (UNCHARGED,) if given and given.charge_walls else ()
        if system.base_stock is None:
            self.notes += (f"The bounds are for the base stock {top}. That it is the best is not proved.",)

    def instance(self, box: LevelBox) -> dict[str, Any]:
        keys = {"model", "discount_rate", "base_stock", "idling", "orders", "stock"}
        parameters = {key: value for key, value in self.system.to_dict().items() if key in keys}
        return parameters | {"truncation": {"orders": -box.low[0]}}

    def mdp(self, box: LevelBox, charge_walls: bool = False) -> FiniteMDP:
        return build(self.system, self.system.top, OrderLimit(orders=-box.low[0], charge_walls=charge_walls))

    def deep_boxes(self, depths: Depths) -> tuple[LevelBox, LevelBox]:
        # Orders may also wait while the stock is made, and length is cheap with one unbounded level.
        box = LevelBox((min(self.box.low[0], -3 * depths(1.0)[0]), 0), self.box.high)
        return box, box
