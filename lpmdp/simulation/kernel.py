"""The loop over decisions and events, in each of several replications. A replication is a row of cells.

Each event has its own clock, which runs at the event's rate and rings after an exponential time, as in
Anderson, "A modified next reaction method". So a demand comes at the same moments under every rule. A period
is one event that takes one unit of time. The program sets the clock of a duration when that begins.
"""

from math import exp, expm1, inf, log
from typing import NamedTuple

import numpy as np

from lpmdp.compiling import compiled
from lpmdp.mdp.numbering import insert
from lpmdp.mdp.states import Batch, Floats, Ints
from lpmdp.simulation.draws import GOLDEN, Streams, mixed, uniform
from lpmdp.simulation.interpreter import ENDED, FAILED, GOING, WEIGHT, carry_out
from lpmdp.simulation.native import call

NOW, PHASE, RUNS, STEPS, STEPS_BEFORE, TIME_BEFORE, IS_MIXED, RESERVED = range(WEIGHT + 1, WEIGHT + 9)
"""The first cells. `RUNS` counts the runs that were begun, and "before" is in the runs before this one."""
NEW, ARRIVED, DECIDING, WAITING, OVER = range(5)
"""The phases."""
DONE, PAUSED, UNKNOWN = range(FAILED + 1, FAILED + 4)
"""Why a replication stops, if it has not failed: its time or steps are up, or the memo lacks its state."""
ARRIVE, RULE, ACT, FIRST_EVENT = range(4)
"""The sections of a program."""


_insert = insert.kernel


class Instructions(NamedTuple):
    code: Ints
    sections: Ints
    """Where each section of the code starts, and where the last one ends."""
    lists: Ints
    addresses: Streams
    """Of each section's machine code, or 0 if it is interpreted."""
    is_discrete: bool
    discount: float
    # Where each run of cells starts. Each ends where the next starts.
    start: int
    state: int
    action: int
    totals: int
    flows: int
    rates: int
    clocks: int


class Known(NamedTuple):
    """A rule's `Decisions` in the states seen so far, with the chance of each action at a visit."""

    is_used: bool
    rows: Batch
    slots: Ints
    actions: Batch
    chances: Floats
    point: Batch
    number: Ints
    """This and `point` are room to work in."""


@compiled(_nrt=False, inline="always")
def _section(program: Instructions, section: int, cells: Floats, streams: Streams) -> int:
    first, last = program.sections[section], program.sections[section + 1]
    if first == last:
        return GOING
    if program.addresses[section]:
        return call(program.addresses[section], cells, streams)
    return carry_out(program.code, first, last, program.lists, cells, streams)


@compiled(_nrt=False)
def advance(
    program: Instructions, known: Known, cells: Floats, streams: Streams, end: float, runs: int, steps: int,
    stops: Ints,
) -> None:  # fmt: skip
    """Take each replication on for some steps, until its last run has ended or reached the time `end`."""
    for replication in range(len(cells)):
        stops[replication] = _advance(
            program, known, cells[replication], streams[replication], end, runs, steps
        )


@compiled(_nrt=False)
def decide(program: Instructions, cells: Floats, streams: Streams, states: Batch, actions: Batch) -> None:
    """Fill in what the program's own rule does in each of some states."""
    for column in range(states.shape[1]):
        for k in range(len(states)):
            cells[program.state + k] = states[k, column]
        _section(program, ARRIVE, cells, streams)
        _section(program, RULE, cells, streams)
        for k in range(len(actions)):
            action = cells[program.action + k]
            actions[k, column] = action if action == action else 0


@compiled(_nrt=False)
def _advance(
    program: Instructions, known: Known, cells: Floats, streams: Streams, end: float, runs: int, steps: int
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
def _restart(program: Instructions, cells: Floats, streams: Streams) -> None:
    """The last stream is the replication's seed, and the one before it serves a rule that randomises."""
    cells[RUNS] += 1
    cells[STEPS_BEFORE] = cells[STEPS]
    cells[TIME_BEFORE] += cells[NOW]
    cells[NOW], cells[WEIGHT], cells[PHASE] = 0.0, 1.0, ARRIVED
    for k in range(program.state - program.start):
        cells[program.state + k] = cells[program.start + k]
    seed = mixed(streams[-1] + GOLDEN * np.uint64(cells[RUNS]))
    for k in range(len(streams) - 1):
        streams[k] = mixed(seed + GOLDEN * np.uint64(k))
    for k in range(program.clocks - program.rates):
        cells[program.clocks + k] = -log(uniform(streams, k))


@compiled(_nrt=False, inline="always")
def _recall(program: Instructions, known: Known, cells: Floats, streams: Streams) -> bool:
    for k in range(len(known.point)):
        known.point[k, 0] = cells[program.state + k]
    # The table has no free row, so this only looks the state up.
    if _insert(known.point, 0, known.number, known.rows, len(known.rows), known.slots)[0] == 0:
        return False
    number, rank, ranks = known.number[0], 0, len(known.chances)
    cells[IS_MIXED] = ranks > 1 and known.chances[1, number] > 0
    if cells[IS_MIXED]:
        chance = uniform(streams, len(streams) - 2)
        while rank + 1 < ranks and chance > known.chances[rank, number]:
            rank, chance = rank + 1, chance - known.chances[rank, number]
    for k in range(program.totals - program.action):
        cells[program.action + k] = known.actions[rank, k, number]
    return True


@compiled(_nrt=False, inline="always")
def _wait(program: Instructions, cells: Floats, streams: Streams, end: float) -> int:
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
