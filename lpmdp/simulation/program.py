"""Write a model, and perhaps one of its named rules, as instructions for the interpreter."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.events import EventDynamics
from lpmdp.language.laws import Draw
from lpmdp.language.nodes import ONE, ZERO, Node, in_order, node, number, variable
from lpmdp.language.periods import TERMINAL, PeriodDynamics
from lpmdp.language.scope import Expression
from lpmdp.language.variables import LARGEST, SLACK, Variable
from lpmdp.mdp.states import Batch, Floats
from lpmdp.simulation import interpreter as do
from lpmdp.simulation.draws import LAWS
from lpmdp.simulation.kernel import FIRST_EVENT, RESERVED, Instructions, decide
from lpmdp.simulation.native import machine_code

FAILURE = node("/", ZERO, ZERO)
STEP = 150
"""The kernel's own work in a step, counted in instructions."""


class Translation:
    """A `program`, and the `cells` that it starts from. Without a rule, it finds each action in its cells."""

    def __init__(self, dynamics: DeclaredDynamics, rule: Any = None) -> None:
        """`rule` is a `ByFormula`, unless a subclass decides in another way."""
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
        self.levels: dict[str, int] = {}
        """The cell of each of the rule's levels. A replication may have its own values there."""
        self.streams, self.work = events, 0.0
        """`work` is roughly the instructions that loops repeat in a step."""
        self._constants: dict[int, float] = {}
        self._results: set[int] = set()
        self._code: list[tuple[int, ...]] = []
        self._lists: list[int] = []
        self._sections = [0]
        named = (*dynamics.variables, *dynamics.decisions)
        self._known = {v.stored: self._state + k for k, v in enumerate(named)}
        """The cell of each node that is worked out by the time that the next instruction runs."""

        self._arrive()
        self._decide(rule)
        self._require_allowed()
        if isinstance(dynamics, EventDynamics):
            self._events(dynamics)
        elif isinstance(dynamics, PeriodDynamics):
            self._period(dynamics)
        code, sections, lists = (np.array(t, np.uint32) for t in (self._code, self._sections, self._lists))
        discount = float(dynamics.criterion.discount)
        none, is_discrete = np.zeros(len(sections) - 1, np.uint64), dynamics.time == "discrete"
        self.program = Instructions(code, sections, lists, none, is_discrete, discount, *layout)
        self.work += STEP + 4 * events + self._sections[min(FIRST_EVENT + 1, len(self._sections) - 1)]

    def compile(self) -> None:
        """Give the program machine code. It then gives the same results, several times faster."""
        self._machine_code = machine_code(
            *self.program[:3], self._constants, self._results - set(self.draws.values())
        )
        self.program = self.program._replace(addresses=self._machine_code.addresses)

    def decisions(self, states: Batch, levels: Floats | None = None) -> Batch:
        """What the rule does in some states, at its own levels or at others."""
        cells, actions = (
            np.array(self.cells),
            np.empty((len(self.dynamics.decisions), states.shape[1]), np.int32),
        )
        if levels is not None:
            cells[list(self.levels.values())] = levels
        decide(
            self.program, cells, np.zeros(self.streams + 2, np.uint64), np.ascontiguousarray(states), actions
        )
        return actions

    # Instructions

    def _write(self, operation: int, target: int, a: int, b: int = 0, c: int = 0) -> None:
        self._code.append((operation, target, a, b, c))

    def _close_section(self) -> None:
        self._sections.append(len(self._code))

    def _cell(self, value: float = 0.0) -> int:
        self.cells.append(float(value))
        return len(self.cells) - 1

    def _constant(self, value: float) -> int:
        self._constants[cell := self._cell(value)] = float(value)
        return cell

    def _result(self, operation: int, *operands: int) -> int:
        self._write(operation, target := self._cell(), *operands)
        self._results.add(target)
        return target

    def _list(self, cells: Iterable[int]) -> tuple[int, int]:
        first = len(self._lists)
        self._lists += list(cells)
        return first, len(self._lists)

    def _value(self, root: Node) -> int:
        for at in in_order([root], self._known):
            cells = [self._value(argument) for argument in at.arguments]
            if at.is_number:
                self._known[at] = self._constant(at.value)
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
            low = self._constant(-LARGEST if target.low is None else target.low)
            cell = self._result(
                do.WHOLE, value, low, self._constant(LARGEST if target.high is None else target.high)
            )
        else:
            cell = self._result(
                do.PLACE, value, *self._list(map(self._constant, (*target.values, *target.slacks)))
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

    def _decide(self, rule: Any) -> None:
        if rule is not None:
            self.levels = {level: self._cell(value) for level, value in rule.levels.items()}
            self._known |= {variable(level): cell for level, cell in self.levels.items()}
            for k, expression in enumerate(self.dynamics.rules[rule.name].decide):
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

    def _draw(self, draw: Draw, chance: int | None = None) -> None:
        cell = self._drawn(draw, draw.law, chance)
        cell = self._result(do.ADD, cell, self._constant(draw.offset)) if draw.offset else cell
        self._known[draw.node] = self.draws[draw] = cell

    def _chance(self) -> int:
        """The next number of a stream of its own."""
        self.streams += 1
        return self._result(do.CHANCE, 0, self.streams - 1)

    def _drawn(self, draw: Draw, law: str, chance: int | None = None) -> int:
        arguments = [self._result(do.COPY, self._value(argument)) for argument in draw.arguments]
        chance = self._chance() if chance is None else chance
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
