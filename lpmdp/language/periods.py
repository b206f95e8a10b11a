"""A model in discrete time. Each period: decide, draw, pay, update."""

import numpy as np

from lpmdp.errors import InputError
from lpmdp.language.declaration import ENDS
from lpmdp.language.drawing import DrawingDynamics
from lpmdp.language.expansion import Expanded
from lpmdp.language.factors import Factoring, add_means, undecided
from lpmdp.language.laws import Draw, in_order_of_use
from lpmdp.language.nodes import ONE, node, number
from lpmdp.language.outcomes import (
    certain_parts,
    needed_draws,
)
from lpmdp.language.scope import DECISION, DRAW, STATE, Expression
from lpmdp.language.source import Source
from lpmdp.mdp.chunks import CHUNK, in_chunks
from lpmdp.mdp.criteria import Criterion
from lpmdp.mdp.dynamics import NO_ACTION, Moves
from lpmdp.mdp.numbering import distinct
from lpmdp.mdp.pairs import Pairs
from lpmdp.mdp.states import Batch, Floats, Ints
from lpmdp.mdp.transitions import Factored

ROLES = (STATE, DECISION, DRAW)
DRAW_LIMIT, STAGE_LIMIT = 100, 1_000_000
STORED, SAMPLED = 400_000, 12
"""Up to this many moves, going by this many pairs, a stored matrix is quicker than loading the compiler."""
TERMINAL = {"terminal_cost": 1, "terminal_reward": -1}


class PeriodDynamics(DrawingDynamics):
    """The dynamics of a periods model. Its moves have probabilities."""

    time = "discrete"

    def __init__(self, expanded: Expanded, criterion: Criterion) -> None:
        keys = expanded.keys
        if criterion.stages and criterion.stages > STAGE_LIMIT:
            raise InputError(
                f"stages is {criterion.stages:,}; the limit is {STAGE_LIMIT:,}. "
                "Use fewer, or leave it out for average cost."
            )
        super().__init__(expanded, criterion)
        if len(keys["random"]) > DRAW_LIMIT:
            raise InputError(
                f"random has {len(keys['random'])} draws; the limit is {DRAW_LIMIT}. Combine some."
            )
        sources = {name: Source.of(f"random.{name}", text) for name, text in keys["random"].items()}
        draws = [Draw.read(name, own, self.scope, bool(keys.get("rescale"))) for name, own in sources.items()]
        self.draws = in_order_of_use("random", draws)
        self.update = self.read_update("update", keys["update"], self.scope, ROLES)
        self.read_parts(keys, self.scope, ROLES)
        for name, weight in TERMINAL.items():
            if criterion.stages and keys.get(name) is not None:
                self.add_part(name, self.scope.number(name, keys[name], [STATE]), weight)
        self._following = following = {k: new.node for k, new in self.update.items()}
        if criterion.stages:
            following[0] = node("+", self.variables[0].stored, ONE)
        for key in self.ends if self.until else ():
            # It falls due at the start of the next period.
            paid = node("*", number(1 - criterion.discount), self.on_ending(key, following))
            self.add_part(key, Expression(self.ends[key].source, paid), ENDS[key])
        used = [*self.update.values(), *(self.parts[name] for name in self.weights)]
        needed = needed_draws([expression.node for expression in used], self.draws)
        # Total cost starts from the cycles of the moves, and so needs their matrix.
        self.has_factors = criterion.name != "total" and bool(needed_draws([*following.values()], self.draws))
        self._spare_draws = [draw for draw in self.draws if draw not in needed]
        """Those that neither the update nor a cost uses. They too must be valid."""
        self.finish([expression.node for expression in self.update.values()])

    @property
    def end(self) -> Batch:
        """Under a finite horizon, the state that follows the terminal cost."""
        return np.vstack([np.array([[self.variables[0].high]], dtype=np.int32), self.start[1:]])

    def _closing(self, states: Batch) -> Ints:
        """The rows that are at the end of a finite horizon."""
        if not self.criterion.stages:
            return np.arange(0)
        return np.flatnonzero((states[0] == self.criterion.stages) & ~self.ended(states))

    def moves(self, states: Batch, actions: Batch) -> Moves:
        due = np.flatnonzero(actions[0] != NO_ACTION)
        known = self.values(states.take(due, axis=1), actions.take(due, axis=1))
        law = self.outcomes(self.update, self.draws, known)
        pairs = law.rows if len(due) == states.shape[1] else due[law.rows]
        targets = np.empty((len(states), len(pairs)), dtype=states.dtype)
        for k, column in enumerate(states):
            targets[k] = self.updated(k, self.update[k], law, known) if k in self.update else column[pairs]
        if not self.criterion.stages:
            return Moves(pairs, law.chances, targets)
        targets[0] += 1
        closing = self._closing(states)
        return Moves(
            np.append(pairs, closing),
            np.append(law.chances, np.ones(len(closing))),
            np.hstack([targets, self.end.repeat(len(closing), axis=1)]),
        )

    def factors(self, pairs: Pairs) -> tuple[Factored, Batch] | None:
        if not self.has_factors:
            return None
        sample = np.random.default_rng(0).integers(len(pairs), size=min(len(pairs), SAMPLED))
        counts = in_chunks(lambda part: (len(self.moves(*pairs.at(sample[part]))), 1), len(sample))
        entries = sum(counts) / len(sample) * len(pairs)
        if entries <= STORED:
            return None
        following, draws = self.gathered(
            *(self._following.get(k, v.value) for k, v in enumerate(self.variables))
        )
        return Factoring(self, following, draws, entries).of(pairs)

    def alike(self, states: Batch, actions: Batch) -> tuple[Ints, Ints] | None:
        """The moves often depend only on the state after the decision, such as the stock plus the order."""
        known = self.values(states, actions)
        parts = certain_parts(tuple(new.node for new in self.update.values()), tuple(self.draws))
        kept = [column for k, column in enumerate(states) if k not in self.update]
        over = np.where(actions[0] == NO_ACTION, np.arange(known.size), -1)
        firsts, kinds = distinct(np.array([over, *kept, *(known[part] for part in parts)], dtype=float))
        return (firsts, kinds) if 2 * len(firsts) <= known.size else None

    def measure(self, name: str, states: Batch, actions: Batch) -> Floats:
        part, means = self.parts[name], np.zeros(states.shape[1])
        if part.source.key in TERMINAL:
            closing = self._closing(states)
            means[closing] = self.finite(part, self.values(states[:, closing]))
            return means
        due = np.flatnonzero(actions[0] != NO_ACTION)
        means[due] = self.mean(part, self.values(states.take(due, axis=1), actions.take(due, axis=1)))
        return means

    def cost(self, states: Batch, actions: Batch) -> Floats:
        for draw in self._spare_draws:
            due = actions[0] != NO_ACTION
            self.mean(Expression(draw.source, draw.node), self.values(states[:, due], actions[:, due]))
        return np.sum(
            [weight * self.measure(name, states, actions) for name, weight in self.weights.items()], axis=0
        )

    def costs(self, pairs: Pairs) -> Floats:
        """Each part's mean is taken once for all the pairs that agree on what it depends on."""
        if len(pairs) - len(over := undecided(pairs)) <= CHUNK or self._spare_draws:
            return super().costs(pairs)
        total = np.zeros(len(pairs))
        for name in (name for name in self.weights if self.parts[name].source.key not in TERMINAL):
            (part,), draws = self.gathered(self.parts[name].node)
            add_means(self, part, draws, pairs, self.weights[name], total)
        # Where nothing is decided there may be a terminal cost. Elsewhere `cost` says why the mean failed.
        others = np.union1d(over, np.flatnonzero(~np.isfinite(total)))
        total[others] = pairs.each(self.cost, others)
        return total
