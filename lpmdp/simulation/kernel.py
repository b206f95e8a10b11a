"""The loop over decisions and events, in each of several lanes. A lane is a row of cells.

Each event has its own clock, which runs at the event's rate and rings after an exponential time, as in
Anderson, "A modified next reaction method". So a demand comes at the same moments under every rule. A period
is one event that takes one unit of time.
"""

from math import exp, expm1, inf, log
from typing import NamedTuple

import numpy as np

from lpmdp.compiling import compiled
from lpmdp.mdp.numbering import find
from lpmdp.mdp.states import Batch, Floats, Ints
from lpmdp.simulation.draws import GOLDEN, Streams, mixed, uniform
from lpmdp.simulation.interpreter import ENDED, FAILED, GOING, WEIGHT, carry_out

NOW, PHASE, RUNS, STEPS, STEPS_BEFORE, TIME_BEFORE, IS_MIXED, RESERVED = range(WEIGHT + 1, WEIGHT + 9)
"""The first cells. `RUNS` counts the runs that were begun, and "before" is in the runs before this one."""
NEW, ARRIVED, DECIDING, WAITING, OVER = range(5)
"""The phases."""
DONE, PAUSED, UNKNOWN = range(FAILED + 1, FAILED + 4)
"""Why a lane stops, if it has not failed: its time is up, its steps are, or the memo lacks its state."""
ARRIVE, RULE, ACT, FIRST_EVENT = range(4)
"""The sections of a program."""


class Program(NamedTuple):
    code: Ints
    sections: Ints
    """Where each section of the code starts, and where the last one ends."""
    lists: Ints
    start: Floats
    is_discrete: bool
    discount: float
    # Where each run of cells starts. Each ends where the next starts.
    state: int
    action: int
    totals: int
    flows: int
    rates: int
    clocks: int


class Known(NamedTuple):
    """A rule's action in the states seen so far. The first few may have several, each with a chance."""

    is_used: bool
    rows: Batch
    slots: Ints
    actions: Batch
    options: Batch
    chances: Floats
    point: Batch
    number: Ints
    """This and `point` are room to work in."""


@compiled(_nrt=False, inline="always")
def _section(program: Program, section: int, cells: Floats, streams: Streams) -> int:
    first, last = program.sections[section], program.sections[section + 1]
    if first == last:
        return GOING
    return carry_out(program.code, first, last, program.lists, cells, streams)


@compiled(_nrt=False)
def advance(
    program: Program, known: Known, cells: Floats, streams: Streams, end: float, runs: int, steps: int,
    stops: Ints,
) -> None:  # fmt: skip
    """Take each lane on for some steps, until its last run has ended or reached the time `end`."""
    for lane in range(len(cells)):
        stops[lane] = _advance(program, known, cells[lane], streams[lane], end, runs, steps)


@compiled(_nrt=False)
def _advance(
    program: Program, known: Known, cells: Floats, streams: Streams, end: float, runs: int, steps: int
) -> int:
    limit = cells[STEPS] + steps
    while True:
        phase = cells[PHASE]
        if phase in (NEW, OVER) or (cells[NOW] >= end and phase != ARRIVED):
            if cells[RUNS] >= runs:
                return DONE
            _restart(program, cells, streams)
            continue
        if phase == ARRIVED:
            status, following = _section(program, ARRIVE, cells, streams), DECIDING
        elif phase == DECIDING:
            if cells[STEPS] >= limit:
                return PAUSED
            if known.is_used and not _recall(program, known, cells, streams):
                return UNKNOWN
            cells[STEPS] += 1
            status, following = _section(program, RULE, cells, streams), WAITING
            if status == GOING:
                status = _section(program, ACT, cells, streams)
        elif program.is_discrete:
            status, following = _section(program, FIRST_EVENT, cells, streams), ARRIVED
            cells[NOW] += 1
            cells[WEIGHT] *= 1 - program.discount
        else:
            event = _wait(program, cells, streams, end)
            status = _section(program, FIRST_EVENT + event, cells, streams) if event >= 0 else GOING
            following = ARRIVED if event >= 0 or cells[NOW] < end else WAITING
        if status == FAILED:
            return FAILED
        cells[PHASE] = OVER if status == ENDED else following


@compiled(_nrt=False)
def _restart(program: Program, cells: Floats, streams: Streams) -> None:
    """The last stream is the lane's seed, and the one before it serves a rule that randomises."""
    cells[RUNS] += 1
    cells[STEPS_BEFORE] = cells[STEPS]
    cells[TIME_BEFORE] += cells[NOW]
    cells[NOW], cells[WEIGHT], cells[PHASE] = 0.0, 1.0, ARRIVED
    for k in range(len(program.start)):
        cells[program.state + k] = program.start[k]
    seed = mixed(streams[-1] + GOLDEN * np.uint64(cells[RUNS]))
    for k in range(len(streams) - 1):
        streams[k] = mixed(seed + GOLDEN * np.uint64(k))
    for k in range(program.clocks - program.rates):
        cells[program.clocks + k] = -log(uniform(streams, k))


@compiled(_nrt=False, inline="always")
def _recall(program: Program, known: Known, cells: Floats, streams: Streams) -> bool:
    for k in range(len(known.point)):
        known.point[k, 0] = cells[program.state + k]
    if not find(known.point, known.number, known.rows, known.slots):
        return False
    number = known.number[0]
    cells[IS_MIXED] = number < len(known.options)
    action = known.actions[number]
    if cells[IS_MIXED]:
        chance, option = uniform(streams, len(streams) - 2), 0
        while chance > known.chances[number, option]:
            option += 1
        action = known.options[number, option]
    for k in range(len(action)):
        cells[program.action + k] = action[k]
    return True


@compiled(_nrt=False, inline="always")
def _wait(program: Program, cells: Floats, streams: Streams, end: float) -> int:
    """Let time pass, and pay for it. Returns the event that ends the wait, or -1 if none does."""
    event, wait, count = -1, inf, program.clocks - program.rates
    for k in range(count):
        rate = cells[program.rates + k]
        if rate > 0 and cells[program.clocks + k] < wait * rate:
            event, wait = k, cells[program.clocks + k] / rate
    if event < 0 and cells[IS_MIXED] and not program.discount:
        wait = 1.0  # Nothing can happen under this action, but it has only a share of the state's time.
    if wait >= end - cells[NOW]:
        event, wait, cells[NOW] = -1, end - cells[NOW], end
    else:
        cells[NOW] += wait
    paid = cells[WEIGHT] * wait
    if program.discount:
        paid = -cells[WEIGHT] * expm1(-program.discount * wait) / program.discount
        cells[WEIGHT] = exp(-program.discount * cells[NOW])
    for k in range(program.rates - program.flows):
        flow = cells[program.flows + k]
        if flow != 0:
            cells[program.totals + k] += paid * flow
    for k in range(count):
        rate = cells[program.rates + k]
        if k == event:
            cells[program.clocks + k] = -log(uniform(streams, k))
        elif rate > 0:
            cells[program.clocks + k] = max(cells[program.clocks + k] - rate * wait, 0.0)
    return event
