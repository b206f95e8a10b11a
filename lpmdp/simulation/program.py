"""Write a model, and perhaps one of its named rules, as instructions for the interpreter."""

from collections.abc import Iterable, Mapping
from functools import reduce

import numpy as np

from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.events import EventDynamics
from lpmdp.language.laws import Draw
from lpmdp.language.nodes import ONE, ZERO, Node, in_order, node, number, variable
from lpmdp.language.periods import TERMINAL, PeriodDynamics
from lpmdp.language.scope import Expression
from lpmdp.language.variables import LARGEST, SLACK, Variable
from lpmdp.simulation import interpreter as do
from lpmdp.simulation.draws import LAWS
from lpmdp.simulation.kernel import RESERVED, Instructions

FAILURE = node("/", ZERO, ZERO)


class Translation:
    """A `program`, and the `cells` that it starts from. Without a rule, it finds each action in its cells."""

    def __init__(
        self, dynamics: DeclaredDynamics, rule: str | None = None, levels: Mapping[str, float] | None = None
    ) -> None:
        self.dynamics = dynamics
        events = len(dynamics.true_events) if isinstance(dynamics, EventDynamics) else 0
        parts = len(dynamics.parts)
        width = len(dynamics.variables)
        sizes = [RESERVED, width, width, len(dynamics.decisions), parts, parts, events, events]
        *layout, size = np.cumsum(sizes).tolist()
        _, self._state, self._action, self._totals, self._flows, self._rates, self._clocks = layout
        self.cells = [0.0] * size
        self.draws: dict[Draw, int] = {}
        """The cell of each draw."""
        self.streams = events
        self._code: list[tuple[int, ...]] = []
        self._lists: list[int] = []
        self._sections = [0]
        named = (*dynamics.variables, *dynamics.decisions)
        self._known = {v.stored: self._state + k for k, v in enumerate(named)}
        """The cell of each node that is worked out by the time that the next instruction runs."""

        self._arrive()
        self._decide(rule, levels or {})
        self._require_allowed()
        if isinstance(dynamics, EventDynamics):
            self._events(dynamics)
        elif isinstance(dynamics, PeriodDynamics):
            self._period(dynamics)
        code, sections, lists = (np.array(t, np.uint32) for t in (self._code, self._sections, self._lists))
        discount = float(dynamics.criterion.discount)
        self.program = Instructions(code, sections, lists, dynamics.time == "discrete", discount, *layout)

    # Instructions

    def _write(self, operation: int, target: int, a: int, b: int = 0, c: int = 0) -> None:
        self._code.append((operation, target, a, b, c))

    def _close_section(self) -> None:
        self._sections.append(len(self._code))

    def _cell(self, value: float = 0.0) -> int:
        self.cells.append(float(value))
        return len(self.cells) - 1

    def _result(self, operation: int, *operands: int) -> int:
        self._write(operation, target := self._cell(), *operands)
        return target

    def _list(self, cells: Iterable[int]) -> tuple[int, int]:
        first = len(self._lists)
        self._lists += list(cells)
        return first, len(self._lists)

    def _value(self, root: Node) -> int:
        for at in in_order([root], self._known):
            cells = [self._value(argument) for argument in at.arguments]
            if at.is_number:
                self._known[at] = self._cell(at.value)
            elif at.operation == "item":
                self._known[at] = self._result(do.ITEM, cells[0], *self._list(cells[1:]))
            else:
                self._known[at] = self._result(do.OPERATIONS.index(at.operation), *cells)
        return self._known[root]

    def _require(self, condition: Node) -> None:
        if condition is not ONE:
            self._write(do.REQUIRE, 0, self._value(condition))

    def _stored(self, target: Variable, expression: Expression) -> int:
        """A new cell with the whole number that stands for a variable's new value."""
        value = self._value(expression.node)
        if target.choices is None:
            low = self._cell(-LARGEST if target.low is None else target.low)
            cell = self._result(
                do.WHOLE, value, low, self._cell(LARGEST if target.high is None else target.high)
            )
        else:
            cell = self._result(
                do.PLACE, value, *self._list(map(self._cell, (*target.values, *target.slacks)))
            )
        return cell

    def _updated(self, update: Mapping[int, Expression]) -> dict[int, int]:
        return {k: self._stored(self.dynamics.variables[k], new) for k, new in update.items()}

    def _move(self, updated: Mapping[int, int]) -> None:
        """This comes after every check, so that a failure leaves the state that caused it."""
        for k, cell in updated.items():
            self._write(do.COPY, self._state + k, cell)

    def _pay(self, part: str, amount: Node) -> None:
        self._write(do.PAY, self._totals + self.dynamics.measure_names.index(part), self._value(amount))

    # Sections

    def _arrive(self) -> None:
        dynamics = self.dynamics
        if dynamics.until is not None:
            self._write(do.END, 0, self._value(dynamics.until.node))
        if stages := dynamics.criterion.stages:
            closing = node(">=", dynamics.variables[0].stored, number(stages))
            for name, part in dynamics.parts.items():
                if part.source.key in TERMINAL:
                    self._pay(name, node("if", closing, part.node, ZERO))
            self._write(do.END, 0, self._value(closing))
        self._close_section()

    def _decide(self, rule: str | None, levels: Mapping[str, float]) -> None:
        if rule is not None:
            self._known |= {variable(level): self._cell(value) for level, value in levels.items()}
            for k, expression in enumerate(self.dynamics.rules[rule].decide):
                self._write(do.COPY, self._action + k, self._stored(self.dynamics.decisions[k], expression))
        self._close_section()

    def _require_allowed(self) -> None:
        for decision, (low, high) in zip(self.dynamics.decisions, self.dynamics.ranges, strict=True):
            if decision.choices is None:
                self._require(node(">=", decision.stored, node("-", low.node, number(SLACK))))
                self._require(node("<=", decision.stored, node("+", high.node, number(SLACK))))
        for condition in self.dynamics.allowed:
            self._require(condition.node)

    def _period(self, dynamics: PeriodDynamics) -> None:
        self._close_section()
        for draw in dynamics.draws:
            self._draw(draw)
        for name, part in dynamics.parts.items():
            if part.source.key not in TERMINAL:
                self._pay(name, part.node)
        updated = self._updated(dynamics.update)
        if dynamics.criterion.stages:
            updated[0] = self._value(node("+", dynamics.variables[0].stored, ONE))
        self._move(updated)
        self._close_section()

    def _draw(self, draw: Draw) -> None:
        cell = self._drawn(draw, draw.law)
        cell = self._result(do.ADD, cell, self._cell(draw.offset)) if draw.offset else cell
        self._known[draw.node] = self.draws[draw] = cell

    def _drawn(self, draw: Draw, law: str) -> int:
        arguments = [self._result(do.COPY, self._value(argument)) for argument in draw.arguments]
        chance = self._result(do.CHANCE, 0, self.streams)
        self.streams += 1
        if draw.law == "discrete":
            return self._result(do.DISCRETE, chance, *self._list(arguments))
        return self._result(do.DRAW + LAWS.index(law), arguments[0], arguments[-1], chance)

    def _events(self, dynamics: EventDynamics) -> None:
        at_once = self._updated(dynamics.at_once)
        stopping = self._stopping(at_once)
        for premise in dynamics.premises:
            self._require(node("if", stopping, ONE, premise.node))
        rates = []
        for k, event in enumerate(dynamics.true_events):
            rates.append(rate := node("if", stopping, ZERO, event.intensity))
            if not (event.rate.node.is_number and event.rate.node.value >= 0):
                self._require(node(">=", rate, ZERO))
            self._set(self._rates + k, rate)
            if event.duration and dynamics.durations:
                self._start_clock(k, event.duration, node("if", rate, dynamics.durations.begins(event), ZERO))
        for k, (name, part) in enumerate(dynamics.parts.items()):
            if name in dynamics.decision_lumps:
                self._pay_for_decision(name, part.node, [stopping, *rates])
            elif name not in dynamics.payers:
                self._set(self._flows + k, node("if", stopping, ZERO, part.node))
        if stopping is not ZERO:
            for k, cell in at_once.items():
                self._write(do.IF, self._state + k, self._value(stopping), cell, self._state + k)
            self._write(do.END, 0, self._value(stopping))
        self._close_section()

        shared = self._known
        for k, event in enumerate(dynamics.true_events):
            self._known = dict(shared)
            for draw in event.draws:
                self._draw(draw)
            for name in (name for name, own in dynamics.payers.items() if k in own):
                self._pay(name, dynamics.payers[name][k].node)
            self._move(at_once | self._updated(event.update))
            self._close_section()

    def _start_clock(self, event: int, law: Draw, begins: Node) -> None:
        """A duration has the rate 1 while it runs, so its clock is the time that is left."""
        test = self._value(begins)
        known, line = dict(self._known), len(self._code)
        self._write(do.SKIP, 0, test)
        self._write(do.COPY, self._clocks + event, self._drawn(law, f"{law.law} time"))
        self._code[line], self._known = (do.SKIP, 0, test, len(self._code), 0), known

    def _set(self, cell: int, value: Node) -> None:
        if value.is_number:
            self.cells[cell] = value.value
        else:
            self._write(do.COPY, cell, self._value(value))

    def _stopping(self, at_once: Mapping[int, int]) -> Node:
        """Whether the decision's own update ends the process."""
        dynamics, before = self.dynamics, self._known
        if dynamics.until is None or not at_once:
            return ZERO
        self._known = {v.stored: at_once.get(k, self._state + k) for k, v in enumerate(dynamics.variables)}
        stopping = variable("(stopping)")
        before[stopping] = self._value(node("!=", dynamics.until.node, ZERO))
        self._known = before
        return stopping

    def _pay_for_decision(self, name: str, lump: Node, rates: list[Node]) -> None:
        """Without discounting, a lump that nothing follows is an error in a total, and nothing in a mean."""
        criterion = self.dynamics.criterion
        if not criterion.discount:
            alone = node("if", lump, FAILURE, ZERO) if criterion.ends else ZERO
            lump = node("if", reduce(lambda one, other: node("+", one, other), rates), lump, alone)
        self._pay(name, lump)
