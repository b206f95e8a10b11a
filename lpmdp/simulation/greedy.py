"""The rule that takes the action of least score, and the instructions that find it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product
from typing import Any

from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.laws import Draw
from lpmdp.language.nodes import ZERO, Node, in_order, node, number, substituted
from lpmdp.language.variables import SLACK
from lpmdp.mdp.states import Coordinates
from lpmdp.rules.decisions import Decisions, as_batch
from lpmdp.rules.scores import Block, Scores, weight_of
from lpmdp.simulation import interpreter as do
from lpmdp.simulation.program import Translation

WRITTEN_OUT = 16
"""Up to so many actions are written out one by one, and not as a loop."""
BROKEN = 1e100
"""The score of an action for each condition that it breaks."""


@dataclass(frozen=True, eq=False)
class Greedy:
    scores: Scores
    levels: Mapping[str, float]
    """The weight of each feature, and the price of each measure, by name."""
    exploration: float = 0.0
    """The chance with which a choice is random."""

    def __getstate__(self) -> dict[str, Any]:
        """Machine code cannot be pickled. It is compiled again."""
        return {name: value for name, value in vars(self).items() if name != "translation"}

    @property
    def dynamics(self) -> DeclaredDynamics:
        return self.scores.dynamics

    @cached_property
    def translation(self) -> Translation:
        translation = _GreedyTranslation(self.dynamics, self)
        translation.compile()
        return translation

    def __call__(self, points: Coordinates) -> Decisions:
        return Decisions.certain(self.translation.decisions(as_batch(points)))


class _GreedyTranslation(Translation):
    def _decide(self, rule: Any) -> None:
        self._rule: Greedy = rule
        self.levels = {name: self._cell(value) for name, value in rule.levels.items()}
        self._known |= {weight_of(name): cell for name, cell in self.levels.items()}
        for k, decision in enumerate(self.dynamics.decisions):
            # Each starts at its least value, unless a duration that is under way holds it at another.
            kept = self.dynamics.held.get(decision, decision.stored)
            first = substituted(kept, {decision.stored: self._end(k, 0)})
            self._write(do.COPY, self._action + k, self._value(first))
        for block in rule.scores.blocks:
            self._choose(block)
        self._close_section()

    def _end(self, decision: int, side: int) -> Node:
        end = self.dynamics.ranges[decision][side].node
        return (
            node("floor", node("+", end, number(SLACK)))
            if side
            else node("ceil", node("-", end, number(SLACK)))
        )

    def _varies(self, at: Node, block: Block) -> bool:
        return not self._rule.scores.decisions_in(at).isdisjoint(block.decisions)

    def _forget(self, block: Block) -> None:
        """What was worked out from these decisions no longer holds."""
        own = {decision.stored for decision in self.dynamics.decisions}
        self._known = {
            at: cell for at, cell in self._known.items() if at in own or not self._varies(at, block)
        }

    def _prepare(self, roots: list[Node], block: Block, varying: bool) -> None:
        """Work out the parts that the block's decisions do not affect or, with `varying`, the rest."""
        quantiles, nodes = self._rule.scores.quantiles, in_order(roots)
        needed = set(nodes)
        drawn: list[Draw] = []
        for draw in reversed(quantiles):
            if draw.node in needed:
                drawn.insert(0, draw)
                needed |= set(in_order(draw.arguments))
        for draw in drawn:
            self._hoist(in_order(draw.arguments), block)
            if draw.node not in self._known and self._varies(draw.node, block) == varying:
                self._draw(draw, self._constant(quantiles[draw]))
                del self.draws[draw]
        self._hoist(nodes, block)

    def _hoist(self, nodes: list[Node], block: Block) -> None:
        for at in nodes:
            if not self._varies(at, block):
                self._value(at)

    def _choose(self, block: Block) -> None:
        """Go through the block's actions, and keep the first of least score."""
        self._forget(block)
        explores = (
            self._result(do.LESS, self._chance(), self._constant(self._rule.exploration))
            if self._rule.exploration
            else None
        )
        ends = [[self._end(k, side) for side in (0, 1)] for k in block.decisions]
        self._prepare([block.score, block.broken, *chain(*ends)], block, varying=False)
        least = self._result(do.COPY, self._constant(2 * BROKEN**2))
        best, known = {k: self._result(do.COPY, self._action + k) for k in block.decisions}, self._known
        if block.actions <= WRITTEN_OUT and all(end.is_number for end in chain(*ends)):
            # The compiler then drops what each action leaves out.
            for action in product(*(range(int(low.value), int(high.value) + 1) for low, high in ends)):
                own = zip(block.decisions, action, strict=True)
                self._known = known | {self.dynamics.decisions[k].stored: self._constant(x) for k, x in own}
                first_line = self._consider(block, explores, least, best)
            self.work -= (block.actions - 1) * (len(self._code) - first_line)
        else:
            self._known = dict(known)
            loops = [self._open_loop(k) for k in block.decisions]
            first_line = self._consider(block, explores, least, best)
            self.work += (block.actions - 1) * (len(self._code) - first_line)
            for k, loop in zip(block.decisions[::-1], loops[::-1], strict=True):
                self._close_loop(k, *loop)
        for k, cell in best.items():
            self._write(do.COPY, self._action + k, cell)
        self._known = known

    def _consider(self, block: Block, explores: int | None, least: int, best: dict[int, int]) -> int:
        """Score one action, and let it replace the `best` if it is better. Returns the first line."""
        first_line = len(self._code)
        self._prepare([block.score, block.broken], block, varying=True)
        score = self._value(block.score)
        if explores is not None:
            score = self._result(do.IF, explores, self._chance(), score)
        if block.broken is not ZERO:
            penalty = self._value(node("*", block.broken, number(BROKEN)))
            score = self._result(do.IF, penalty, penalty, score)
        # A comparison with a score that has failed counts as true.
        is_no_better = self._result(do.AT_LEAST, score, least)
        self._write(do.SKIP, 0, is_no_better, len(self._code) + 2)
        self._write(do.SKIP, 0, self._value(ZERO), len(self._code) + 2 + len(best))
        self._write(do.COPY, least, score)
        for k, cell in best.items():
            self._write(do.COPY, cell, self._known[self.dynamics.decisions[k].stored])
        return first_line

    def _open_loop(self, decision: int) -> tuple[int, int]:
        """Returns the lines of its test and of its exit."""
        low, high = (self._result(do.COPY, self._value(self._end(decision, side))) for side in (0, 1))
        self._write(do.COPY, self._action + decision, low)
        test = self._result(do.AT_MOST, self._action + decision, high)
        self._write(do.SKIP, 0, test)
        return len(self._code) - 2, len(self._code) - 1

    def _close_loop(self, decision: int, test: int, leaving: int) -> None:
        self._write(do.ADD, self._action + decision, self._action + decision, self._constant(1))
        self._write(do.SKIP, 0, self._value(ZERO), test)
        self._code[leaving] = (*self._code[leaving][:3], len(self._code), 0)
