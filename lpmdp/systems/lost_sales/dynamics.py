"""The lost-sales system with no limit on the waiting orders."""

from collections.abc import Hashable

import numpy as np

from lpmdp.mdp.dynamics import Axis, Dynamics, Moves
from lpmdp.mdp.states import Batch, Floats, Ints
from lpmdp.systems.lost_sales.build import ACTIONS, COLUMNS, ORDERS, STOCK
from lpmdp.systems.lost_sales.parameters import LostSalesParameters


class LostSalesDynamics(Dynamics):
    """While the base stock is open, the stock has no top and the machine may idle once no order waits."""

    time = "continuous"
    action_columns = ("action",)
    measure_names = ("waiting_cost", "holding_cost", "lost_sale_cost")

    def __init__(self, system: LostSalesParameters) -> None:
        self._system, self.criterion = system, system.criterion
        self.axes = (Axis(COLUMNS[0], 0), Axis(COLUMNS[1], 0, system.base_stock))
        self.start = np.array([[0], [system.base_stock or 0]], dtype=np.int32)

    def pairs(self, states: Batch) -> tuple[Ints, Batch]:
        (n, s), top = states, self._system.base_stock
        may_rest, has_room = (s >= 0, s >= 0) if top is None else (s == top, s < top)
        owners, actions = np.column_stack(
            [self._system.idling | (n == 0) & may_rest, n > 0, has_room]
        ).nonzero()
        return owners, actions.astype(np.int32)[None]

    def moves(self, states: Batch, actions: Batch) -> Moves:
        orders, stock, (action,) = self._system.orders, self._system.stock, actions
        steps = np.array([[1, -1, 0, 0], [0, 0, 1, -1]], dtype=np.int32)
        rates = np.column_stack(
            [
                np.full(len(action), orders.arrival_rate),
                orders.production_rate * (action == ORDERS),
                stock.production_rate * (action == STOCK),
                stock.demand_rate * (states[1] > 0),
            ]
        )
        pairs, events = rates.nonzero()
        return Moves(pairs, rates[pairs, events], states[:, pairs] + steps[:, events])

    def measure(self, name: str, states: Batch, actions: Batch) -> Floats:
        (n, s), stock = states.astype(float), self._system.stock
        return {
            "waiting_cost": self._system.orders.waiting_cost * n,
            "holding_cost": stock.holding_cost * s,
            "lost_sale_cost": stock.lost_sale_cost * stock.demand_rate * (s == 0),
        }[name]

    def cost(self, states: Batch, actions: Batch) -> Floats:
        return np.sum([self.measure(name, states, actions) for name in self.measure_names], axis=0)

    @property
    def action_axes(self) -> tuple[Axis, ...]:
        return (Axis("action", 0, len(ACTIONS) - 1, ACTIONS),)

    def action_label(self, action: tuple[int, ...]) -> Hashable:
        return ACTIONS[action[0]]
