"""The backorder system in a certificate. Its levels are the state's own coordinates."""

from typing import Any

from lpmdp.base.statements import UNCHARGED, Depths, LevelBox, QueueStatement
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.states import Lattice
from lpmdp.systems.backorder.build import build
from lpmdp.systems.backorder.parameters import BackorderParameters, Box


class BackorderStatement(QueueStatement):
    def __init__(self, system: BackorderParameters, solved: Lattice) -> None:
        """`solved` need not be a box: only its extent is used."""
        given = system.truncation
        ranges = [
            (int(x.min()), int(x.max())) if product.demand_rate else (0, 0)
            for product, x in zip(system.products, solved.mesh(), strict=True)
        ]
        self.system, self.signs = system, (1,) * len(ranges)
        self.box = LevelBox(*zip(*ranges, strict=True))
        self.is_given = given is not None
        self.notes = (UNCHARGED,) if given and given.charge_walls else ()

    def instance(self, box: LevelBox) -> dict[str, Any]:
        keys = {"model", "discount_rate", "products"}
        parameters = {key: value for key, value in self.system.to_dict().items() if key in keys}
        return parameters | {"truncation": {"lower": list(box.low), "upper": list(box.high)}}

    def mdp(self, box: LevelBox, charge_walls: bool = False) -> FiniteMDP:
        walls = Box(lower=box.low, upper=box.high, charge_walls=charge_walls)
        return build(self.system, walls, "The certificate's box")

    def deep_boxes(self, depths: Depths) -> tuple[LevelBox, LevelBox]:
        # The walls drop demand without a charge, so every axis must be as deep as the workload.
        finite = LevelBox(tuple(-depth for depth in depths(1.0)), self.box.high)
        # The lower bound's MDP may hide from demand at the top, so its top must be far away too.
        shallower = depths(0.75)
        high = tuple(max(top, 2 * depth // 3) for top, depth in zip(self.box.high, shallower, strict=True))
        return finite, LevelBox(tuple(-depth for depth in shallower), high)
