"""The backorder system on the whole lattice."""

from collections.abc import Hashable

import numpy as np

from lpmdp.mdp.dynamics import Axis, Dynamics, Moves
from lpmdp.mdp.states import Batch, Floats, Ints
from lpmdp.systems.backorder.parameters import BackorderParameters


class BackorderDynamics(Dynamics):
    """Action 0 idles, and action k makes the k-th product."""

    time = "continuous"
    action_columns = ("action",)
    measure_names = ("holding_cost", "backorder_cost")

    def __init__(self, system: BackorderParameters) -> None:
        self._products, self._labels = system.products, ("idle", *system.names)
        self.criterion = system.criterion
        self.axes = tuple(Axis(f"x{k + 1}") for k in range(len(system.products)))
        self.start = np.zeros((len(self.axes), 1), dtype=np.int32)

    def pairs(self, states: Batch) -> tuple[Ints, Batch]:
        # As in a box, a product that nobody buys is never made for stock.
        making = [(x < 0) | (p.demand_rate > 0) for x, p in zip(states, self._products, strict=True)]
        owners, actions = np.column_stack([np.ones(states.shape[1], dtype=bool), *making]).nonzero()
        return owners, actions.astype(np.int32)[None]

    def moves(self, states: Batch, actions: Batch) -> Moves:
        unit = np.eye(len(states), dtype=np.int32)
        demands = np.tile([p.demand_rate for p in self._products], (states.shape[1], 1))
        made = (np.arange(1, len(unit) + 1) == actions.T) * [p.production_rate for p in self._products]
        rates = np.hstack([demands, made])
        pairs, events = rates.nonzero()
        return Moves(pairs, rates[pairs, events], states[:, pairs] + np.hstack([-unit, unit])[:, events])

    def measure(self, name: str, states: Batch, actions: Batch) -> Floats:
        units = np.maximum(states if name == "holding_cost" else -states, 0)
        return np.array([getattr(product, name) for product in self._products], dtype=float) @ units

    def cost(self, states: Batch, actions: Batch) -> Floats:
        return np.sum([self.measure(name, states, actions) for name in self.measure_names], axis=0)

    @property
    def action_axes(self) -> tuple[Axis, ...]:
        return (Axis("action", 0, len(self._products), self._labels),)

    def action_label(self, action: tuple[int, ...]) -> Hashable:
        return self._labels[action[0]]
