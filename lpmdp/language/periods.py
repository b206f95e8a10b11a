"""A model in discrete time. Each period: decide, draw, pay, update."""

from collections.abc import Sequence
from functools import cache
from typing import NoReturn

import numpy as np

from lpmdp.errors import InputError, TooLargeError
from lpmdp.language.declaration import ENDS, Keys
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.factors import Factoring, add_means, undecided
from lpmdp.language.laws import CUT, OUTCOME_LIMIT, Draw
from lpmdp.language.nodes import ONE, Values, node, number
from lpmdp.language.outcomes import (
    Joint,
    certain_parts,
    draw_in,
    joint,
    mean,
    needed_draws,
    with_sums_gathered,
)
from lpmdp.language.scope import DECISION, DRAW, STATE, Expression, ordered
from lpmdp.language.variables import Variable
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


class PeriodDynamics(DeclaredDynamics):
    """The dynamics of a periods model. Its moves have probabilities."""

    time = "discrete"

    def __init__(self, keys: Keys, criterion: Criterion) -> None:
        if criterion.stages and criterion.stages > STAGE_LIMIT:
            raise InputError(
                f"stages is {criterion.stages:,}; the limit is {STAGE_LIMIT:,}. "
                "Use fewer, or leave it out for average cost."
            )
        super().__init__(keys, criterion)
        if len(keys["random"]) > DRAW_LIMIT:
            raise InputError(
                f"random has {len(keys['random'])} draws; the limit is {DRAW_LIMIT}. Combine some."
            )
        draws = {
            name: Draw.read(name, text, self.scope, bool(keys.get("rescale")))
            for name, text in keys["random"].items()
        }
        uses = {name: set().union(*(a.names for a in draw.arguments)) for name, draw in draws.items()}
        self.draws = [draws[name] for name in ordered("random", uses)]
        """Each comes after those that it uses."""
        self._gathered = cache(lambda *targets: with_sums_gathered(targets, self.draws))
        self.cut = CUT * sum(draw.has_tail for draw in self.draws)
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
        arguments = [argument for draw in self.draws for argument in draw.arguments]
        self.finish([*arguments, *(expression.node for expression in self.update.values())])

    def slips(self) -> list[str]:
        return [*super().slips(), *(draw.note for draw in self.draws if draw.note)]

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
        law = joint([new.node for new in self.update.values()], self.draws, known)
        self._require_few_outcomes(law.rows, known)
        if (bad := np.isnan(law.chances)).any():
            self.drawn(needed_draws(list(law.columns), self.draws), known.rows(law.rows[[np.argmax(bad)]]))
        pairs = law.rows if len(due) == states.shape[1] else due[law.rows]
        targets = np.empty((len(states), len(pairs)), dtype=states.dtype)
        for k, column in enumerate(states):
            targets[k] = self._updated(k, law, known) if k in self.update else column[pairs]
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
        following, draws = self._gathered(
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

    def _updated(self, k: int, law: Joint, known: Values) -> Ints:
        """The new value of the k-th variable in each outcome."""
        values, places = law.columns[self.update[k].node]
        stored = self.variables[k].store(values)
        if (bad := np.isnan(stored)).any():
            self._diagnose(self.update[k], self.variables[k], known, law.rows[np.argmax(bad[places])])
        return stored.astype(np.int32).take(places)

    def _require_few_outcomes(self, rows: Ints, known: Values) -> None:
        counts = np.diff(np.searchsorted(rows, np.arange(known.size + 1)))
        if counts.max(initial=0) > OUTCOME_LIMIT:
            where = self.situation(known, int(np.argmax(counts)))
            raise TooLargeError(
                f"update: there are {counts.max():,} next states {where}; "
                f"the limit is {OUTCOME_LIMIT:,}. Count in larger units, or simulate a rule."
            )

    def measure(self, name: str, states: Batch, actions: Batch) -> Floats:
        part, means = self.parts[name], np.zeros(states.shape[1])
        if part.source.key in TERMINAL:
            closing = self._closing(states)
            means[closing] = self.finite(part, self.values(states[:, closing]))
            return means
        due = np.flatnonzero(actions[0] != NO_ACTION)
        means[due] = self._mean(part, self.values(states.take(due, axis=1), actions.take(due, axis=1)))
        return means

    def _mean(self, expression: Expression, known: Values) -> Floats:
        with np.errstate(all="ignore"):
            (target,), draws = self._gathered(expression.node)
            means = mean(target, draws, known)
        if (bad := ~np.isfinite(means)).any():
            self._diagnose(expression, None, known, int(np.argmax(bad)))
        return means

    def cost(self, states: Batch, actions: Batch) -> Floats:
        for draw in self._spare_draws:
            due = actions[0] != NO_ACTION
            self._mean(Expression(draw.source, draw.node), self.values(states[:, due], actions[:, due]))
        return np.sum(
            [weight * self.measure(name, states, actions) for name, weight in self.weights.items()], axis=0
        )

    def costs(self, pairs: Pairs) -> Floats:
        """Each part's mean is taken once for all the pairs that agree on what it depends on."""
        if len(pairs) - len(over := undecided(pairs)) <= CHUNK or self._spare_draws:
            return super().costs(pairs)
        total = np.zeros(len(pairs))
        for name in (name for name in self.weights if self.parts[name].source.key not in TERMINAL):
            (part,), draws = self._gathered(self.parts[name].node)
            add_means(self, part, draws, pairs, self.weights[name], total)
        # Where nothing is decided there may be a terminal cost. Elsewhere `cost` says why the mean failed.
        others = np.union1d(over, np.flatnonzero(~np.isfinite(total)))
        total[others] = pairs.each(self.cost, others)
        return total

    def _diagnose(self, expression: Expression, target: Variable | None, known: Values, row: int) -> NoReturn:
        """Go through the draws of one pair, to say which of them makes the expression fail, and why."""
        drawn = self.drawn(needed_draws([expression.node], self.draws), known.rows(np.array([row])))
        self.finite(expression, drawn)
        if target is not None:
            self.stored(target, expression, drawn)
        self.fail(expression, known, row, "the mean is too large", "Change the unit.")

    def drawn(self, draws: Sequence[Draw], known: Values) -> Values:
        """A row for each joint outcome of some draws. Raises if the arguments of one are not valid."""
        for draw in draws:
            arguments = [self.finite(Expression(draw.source, at), known) for at in draw.arguments]
            if not (valid := draw.is_valid(arguments)).all():
                row = int(np.argmin(valid))
                cause, remedy = draw.refusal([float(argument[row]) for argument in arguments])
                self.fail(Expression(draw.source, draw.node), known, row, cause, remedy)
            known = draw_in(draw, known)[2]
        return known
