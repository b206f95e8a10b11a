"""The chain structure of a model: what can be recurrent, and whether the gain can differ by state."""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from lpmdp.base.system import System
from lpmdp.mdp.chain import end_components, reachability
from lpmdp.mdp.criteria import AVERAGE
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import closed_classes
from lpmdp.presentation import Block, Table
from lpmdp.solving.solve import goal_for, truncate
from lpmdp.views.presentable import Presentable

ENUMERATED = 2048


@dataclass(frozen=True, eq=False)
class ChainStructure(Presentable):
    end_components: list[list[Any]]
    """The maximal sets of states that some policy can keep recurrent."""
    transient: list[Any]
    """The states that are transient under every policy."""
    unichain: bool | None
    """Whether every policy has one recurrent class. Deciding this is NP-hard; None means undecided."""
    _mdp: FiniteMDP = field(repr=False)

    @property
    def communicating(self) -> bool:
        """Whether some policy leads from each state to each other."""
        return len(self.end_components) == 1 and not self.transient

    @property
    def kind(self) -> str:
        """The first that applies: "multichain", "unichain", "communicating" or "weakly communicating"."""
        if len(self.end_components) > 1:
            return "multichain"
        return (
            "unichain" if self.unichain else "communicating" if self.communicating else "weakly communicating"
        )

    def graph(self) -> Any:
        """A networkx `MultiDiGraph` on the states. An edge's key is its action, and `weight` its rate."""
        import networkx

        mdp, graph = self._mdp, networkx.MultiDiGraph()
        states, moves = list(mdp.states), mdp.matrix.tocoo()
        graph.add_nodes_from(states)
        for pair, target, weight in zip(
            moves.row.tolist(), moves.col.tolist(), moves.data.tolist(), strict=True
        ):
            graph.add_edge(
                states[mdp.owners[pair]], states[target], mdp.action_labels[mdp.actions[pair]], weight=weight
            )
        return graph

    def blocks(self) -> list[Block]:
        groups = [(f"end component {k}", states) for k, states in enumerate(self.end_components[:20], 1)]
        groups += [("transient", self.transient)] if self.transient else []
        rows = [
            (name, len(states), ", ".join(map(str, states[:8])) + (", ..." if len(states) > 8 else ""))
            for name, states in groups
        ]
        return [f"The model is {self.kind}.", Table("Chain structure", ("set", "size", "states"), rows)]


def chain_structure(model: System) -> ChainStructure:
    """The end components of the model's finite MDP, and its classification."""
    return structure_of(truncate(model, goal_for(None, "lp")).mdp)


def structure_of(mdp: FiniteMDP) -> ChainStructure:
    """`chain_structure`, for a caller that has the finite MDP already."""
    mdp = replace(mdp, criterion=AVERAGE)
    components = end_components(mdp)
    groups: list[list[Any]] = [[] for _ in range(components.max() + 2)]
    for state, component in zip(mdp.states, components.tolist(), strict=True):
        groups[component].append(state)
    return ChainStructure(
        groups[:-1], groups[-1], components.max() == 0 and _is_unichain(mdp, components), mdp
    )


def _is_unichain(mdp: FiniteMDP, components: np.ndarray) -> bool | None:
    counts = np.diff(mdp.offsets)
    if np.log(counts).sum() <= np.log(ENUMERATED):
        choices = product(*map(range, counts.tolist()))
        return all(closed_classes(mdp.rates[mdp.offsets[:-1] + picks]).max() == 0 for picks in choices)
    # A state that no end component avoids is in every recurrent class.
    popular = np.argsort(-reachability(mdp).sum(axis=0) * (components >= 0))[:3]
    for state in {*popular.tolist(), 0, mdp.size - 1}:
        if end_components(mdp, mdp.owners != state).max() < 0:
            return True
    random = np.random.default_rng(0)
    samples = (mdp.offsets[:-1] + random.integers(counts) for _ in range(20))
    return False if any(closed_classes(mdp.rates[pairs]).max() > 0 for pairs in samples) else None
