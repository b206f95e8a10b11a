"""The draws of a period or of an event on a batch of pairs, and errors that name the outcome."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import NoReturn

import numpy as np

from lpmdp.errors import TooLargeError
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.laws import CUT, OUTCOME_LIMIT, Draw
from lpmdp.language.nodes import Node, Values
from lpmdp.language.outcomes import Joint, draw_in, joint, mean, needed_draws, with_sums_gathered
from lpmdp.language.scope import Expression
from lpmdp.language.variables import Variable
from lpmdp.mdp.states import Floats, Ints


class DrawingDynamics(DeclaredDynamics):
    def finish(self, others: Sequence[Node]) -> None:
        self.cut = CUT * sum(draw.has_tail for draw in self.draws)
        super().finish([*(argument for draw in self.draws for argument in draw.arguments), *others])

    def slips(self) -> list[str]:
        return [*super().slips(), *(draw.note for draw in self.draws if draw.note)]

    @cached_property
    def gathered(self) -> Callable[..., tuple[list[Node], list[Draw]]]:
        """`with_sums_gathered`, for some targets and the model's draws."""
        return cache(lambda *targets: with_sums_gathered(targets, self.draws))

    def outcomes(self, update: Mapping[int, Expression], draws: Sequence[Draw], known: Values) -> Joint:
        """The joint law of an update's new values."""
        law = joint([new.node for new in update.values()], draws, known)
        self._require_few_outcomes(law.rows, known)
        if (bad := np.isnan(law.chances)).any():
            self.drawn(needed_draws(list(law.columns), draws), known.rows(law.rows[[np.argmax(bad)]]))
        return law

    def updated(self, k: int, new: Expression, law: Joint, known: Values) -> Ints:
        """The new value of the k-th variable in each outcome."""
        values, places = law.columns[new.node]
        stored = self.variables[k].store(values)
        if (bad := np.isnan(stored)).any():
            self._diagnose(new, self.variables[k], known, law.rows[np.argmax(bad[places])])
        return stored.astype(np.int32).take(places)

    def _require_few_outcomes(self, rows: Ints, known: Values) -> None:
        counts = np.diff(np.searchsorted(rows, np.arange(known.size + 1)))
        if counts.max(initial=0) > OUTCOME_LIMIT:
            where = self.situation(known, int(np.argmax(counts)))
            raise TooLargeError(
                f"update: there are {counts.max():,} next states {where}; "
                f"the limit is {OUTCOME_LIMIT:,}. Count in larger units, or simulate a rule."
            )

    def mean(self, expression: Expression, known: Values) -> Floats:
        with np.errstate(all="ignore"):
            (target,), draws = self.gathered(expression.node)
            means = mean(target, draws, known)
        if (bad := ~np.isfinite(means)).any():
            self._diagnose(expression, None, known, int(np.argmax(bad)))
        return means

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
