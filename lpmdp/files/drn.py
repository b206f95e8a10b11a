"""Read an MDP, a Markov chain or a Markov automaton in Storm's explicit DRN format."""

import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.errors import InputError, choice, listed
from lpmdp.mdp.states import Floats, Mask
from lpmdp.systems.table.columns import DONE, KNOWN
from lpmdp.systems.table.rows import Rows

TYPES = MDP, DTMC, CTMC, AUTOMATON = "MDP", "DTMC", "CTMC", "MARKOV AUTOMATON"
SENSES = {"minimise": "cost", "minimize": "cost", "min": "cost"}
SENSES |= {"maximise": "reward", "maximize": "reward", "max": "reward"}
_STATE = re.compile(r"state\s+(\d{1,10})(?:\s+!\s*([^\s\[]+))?\s*(?:\[([^\]]*)\])?(\s.*)?")
_ACTION = re.compile(r"action\s+([^\s\[]+)\s*(?:\[([^\]]*)\])?")
_QUERY = re.compile(r"// The optimum is (?:\S+ [+-] R\S+min|R(?P<sense>min|max))=\? \[(?P<path>.*)\]")
SHIFTED = "shifted"
"""The reward model that an export adds for Storm's sake."""
Lines = Iterator[tuple[int, str]]


def read_drn(file: Iterable[str], reward_model: Any, sense: Any, until: Any) -> tuple[Rows, dict[str, Any]]:
    """The transitions, and the criterion that the file states if lpmdp wrote it.

    The reward models other than the chosen one become measures. `until` is the label of the last states.
    """
    lines = enumerate(file, 1)
    header = _header(lines)
    kind = " ".join(header.get("type", ())).upper()
    kind = AUTOMATON if kind in ("MA", "MARKOVAUTOMATON") else kind
    if kind not in TYPES:
        raise InputError(
            f"The model's @type is {kind or 'missing'}, and lpmdp reads {', '.join(TYPES)}. "
            "Export it as one of those."
        )
    if header.get("parameters") or "interval" in str(header.get("value_type")).lower():
        raise InputError("The model has parameters or intervals. Export it with a number for each.")
    placeholders = dict(re.findall(r"(\$\w+)\s*:\s*(\S+)", "\n".join(header.get("placeholders", ()))))
    body = _Body(placeholders, " ".join(header.get("reward_models", ())))
    body.read(lines)
    body.require_whole(header)

    payoffs, query = body.payoffs(kind), _QUERY.match(" ".join(header.get("query", ())))
    if query and not query["sense"]:
        payoffs.pop(SHIFTED, None)
    chosen = _chosen(list(payoffs), reward_model)
    stated = sense or (query["sense"] if query else None)
    objective = SENSES[choice("sense", stated, SENSES)] if stated else _by_name(chosen)
    pair, per = np.array(body.pair_of_row), "_rate" if kind == CTMC else ""
    numbers = {"rate" if per else "probability": np.array(body.weights)}
    numbers[objective + per] = payoffs.pop(chosen)[pair]
    for name, values in payoffs.items():
        numbers[(f"{name}_model" if name in (*KNOWN, DONE) else name) + per] = values[pair]

    notes = []
    if not stated and chosen.lower().removesuffix("s") != objective:
        done, other = ("minimised", "maximise") if objective == "cost" else ("maximised", "minimise")
        notes.append(f"The reward model {chosen!r} is {done}. For the opposite, use --sense {other}.")
    starts = body.labels.pop("init", [0])
    if len(starts) > 1:
        notes.append(f"Of {len(starts):,} initial states, the first is the start unless --start is given.")
    if until is None and not query and (unused := sorted(body.labels.keys() - {"deadlock"})):
        notes.append(
            f"The labels {listed(unused)} were not used. For the total until one, give --until LABEL."
        )
    if kind == AUTOMATON:
        numbers["duration"] = body.durations()[pair]
    states, numbered = np.array(body.state_of_pair)[pair], body.line_of_pair
    rows = Rows(
        states,
        np.array(body.action_of_pair)[pair],
        np.array(body.targets),
        numbers,
        range(body.states),
        list(body.actions),
        lambda row: f"line {numbered[pair[row]]}: ",
        tuple(notes),
    )
    if kind == AUTOMATON:
        rows = rows.only(np.flatnonzero(~body.preempted()[pair]))
    keys: dict[str, Any] = {"start": starts[0]} if starts[0] else {}
    if until is None:
        return rows, keys | (_criterion(query["path"]) if query else {})
    if not body.labels:
        raise InputError(
            f"No state has the label {until!r}, or any but init. Export the model with its labels."
        )
    named = until if isinstance(until, list) else [until] if until in body.labels else str(until).split(",")
    labels = [choice("label", str(label).strip('" '), body.labels) for label in named]
    return rows, keys | {"until": [state for label in labels for state in body.labels[label]]}


def _header(lines: Lines) -> dict[str, list[str]]:
    """The lines of each section, up to @model."""
    header: dict[str, list[str]] = {}
    section: list[str] = []
    for _, line in lines:
        if (text := line.strip()) == "@model":
            return header
        if text.startswith("@"):
            name, _, value = text[1:].partition(":")
            section = header[name.strip()] = value.split()
        elif _QUERY.match(text):
            header["query"] = [text]
        elif text and not text.startswith("//"):
            section.append(line.rstrip("\r\n") if section is header.get("reward_models") else text)
    raise InputError("A DRN file lists its states after a line @model, and this has none. Export it again.")


def _criterion(query: str) -> dict[str, Any]:
    """The keys for a query that `write_drn` states."""
    if found := re.fullmatch(r"Cdiscount=([\d.e+-]+)", query):
        return {"discount_factor": found[1]}
    return {"total": True} if query in ("C", 'F "end"') else {}


def _chosen(names: list[str], name: Any) -> str:
    if not names:
        raise InputError("The model has no rewards to optimise. Export it from Storm with --buildfull.")
    if name is None and len(names) > 1:
        raise InputError(f"The reward models are {', '.join(names)}. Choose one with --reward-model NAME.")
    return names[0] if name is None else choice("reward model", str(name), names)


def _by_name(reward_model: str) -> str:
    return "reward" if "reward" in reward_model.lower() else "cost"


@dataclass
class _Body:
    """What follows @model: states, each with its actions, each with its transitions."""

    placeholders: dict[str, str]
    reward_models: str
    states: int = 0
    labels: dict[str, list[int]] = field(default_factory=dict)
    """The states that have each label."""
    actions: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.state_of_pair, self.action_of_pair, self.line_of_pair = array("q"), array("q"), array("q")
        self.pair_of_row, self.targets, self.weights = array("q"), array("q"), array("d")
        self.exit_rates = array("d")
        # By the reward model's position: the states or pairs that have a reward other than 0, and theirs.
        self.rewards: dict[tuple[str, int], tuple[array[int], array[float]]] = {}
        self.names = self.reward_models.split()
        self._used: dict[str, int] = {}

    def read(self, lines: Lines) -> None:
        for number, line in lines:
            if number % 100_000 == 0:
                progress.checkpoint(f"reading line {number:,}")
            if not (text := line.strip()):
                continue
            try:
                if text[0].isdigit():
                    self._transition(text)
                elif found := _ACTION.fullmatch(text):
                    self._action(found[1], found[2], number)
                elif found := _STATE.fullmatch(text):
                    self._state(int(found[1]), found[3], found[4] or "")
                    self.exit_rates.append(self._number(found[2] or "0"))
                elif text.startswith("```"):
                    raise InputError("this is a code fence (```). Delete both fences.")
                elif not text.startswith("//"):
                    raise ValueError
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
            except (ValueError, ArithmeticError):
                raise InputError(
                    f"line {number}: {text[:60]!r} must look like 'state 0 [1.5] init', 'action go [2]' "
                    "or '3 : 0.25'. Correct it."
                ) from None

    def _number(self, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            above, slash, below = self.placeholders.get(text.strip(), text).partition("/")
            return int(above) / int(below) if slash else float(above)

    def _state(self, state: int, rewards: str | None, labels: str) -> None:
        if state != self.states:
            raise InputError(f"state {self.states} must come next, got {state}. List the states in order.")
        if "[" in re.sub(r'"[^"]*"', "", labels):
            raise ValueError
        self._reward("state", state, rewards)
        for label in re.findall(r'"[^"]*"|\S+', labels):
            self.labels.setdefault(label.strip('"'), []).append(state)
        self.states, self._used = state + 1, {}

    def _action(self, name: str, rewards: str | None, line: int) -> None:
        if not self.states:
            raise InputError("an action comes before any state. Put a state above it.")
        name = "unnamed" if name == "__NOLABEL__" else name
        # Two choices of a state may have one name, and must not be taken for one action.
        self._used[name] = repeats = self._used.get(name, 0) + 1
        name = name if repeats == 1 else f"{name} ({repeats})"
        self._reward("action", len(self.state_of_pair), rewards)
        self.state_of_pair.append(self.states - 1)
        self.action_of_pair.append(self.actions.setdefault(name, len(self.actions)))
        self.line_of_pair.append(line)

    def _transition(self, text: str) -> None:
        if not self._used:
            raise InputError("a transition comes before its state's first action. Put 'action 0' above it.")
        target, weight = text.split(":")
        self.targets.append(int(target))
        self.weights.append(self._number(weight))
        self.pair_of_row.append(len(self.state_of_pair) - 1)

    def _reward(self, owner: str, position: int, rewards: str | None) -> None:
        if not rewards:
            return
        values = rewards.split(",")
        if position == 0 and len(values) > len(self.names):
            # Storm writes a space after each name, even after an empty one.
            self.names = [name or "unnamed" for name in self.reward_models.removesuffix(" ").split(" ")]
        if len(values) != len(set(self.names)):
            raise InputError(
                f"there are {len(values)} rewards, but @reward_models names {len(self.names)}. "
                "Give each reward model a name, and write decimals with a point."
            )
        for model, value in enumerate(map(self._number, values)):
            if value:
                positions, numbers = self.rewards.setdefault((owner, model), (array("q"), array("d")))
                positions.append(position)
                numbers.append(value)

    def require_whole(self, header: dict[str, list[str]]) -> None:
        pairs = len(self.state_of_pair)
        for section, count in (("nr_states", self.states), ("nr_choices", pairs)):
            if header.get(section, [str(count)]) != [str(count)]:
                raise InputError(
                    f"@{section} is {' '.join(header[section])[:20]}, but the file has {count}. "
                    "If it was cut short, export it again."
                )
        if not pairs:
            raise InputError("There are no transitions. Give at least one.")
        for pair in np.flatnonzero(np.bincount(self.pair_of_row, minlength=pairs) == 0)[:1]:
            raise InputError(f"line {self.line_of_pair[pair]}: the action has no transitions. Give it one.")
        for row in np.flatnonzero(np.array(self.targets) >= self.states)[:1]:
            raise InputError(
                f"line {self.line_of_pair[self.pair_of_row[row]]}: the action leads to state "
                f"{self.targets[row]}, but the last state is {self.states - 1}. Correct it."
            )

    def durations(self) -> Floats:
        """In a Markov automaton, a state with an exit rate waits in its first choice. Others are instant."""
        states = np.array(self.state_of_pair)
        rates = np.array(self.exit_rates)[states] * (np.diff(states, prepend=-1) > 0)
        return np.divide(1, rates, out=np.zeros(len(rates)), where=rates != 0)

    def preempted(self) -> Mask:
        """The waits that never happen, since their state has an instant choice too (maximal progress)."""
        states = np.array(self.state_of_pair)
        return (self.durations() != 0) & (np.bincount(states)[states] > 1)

    def payoffs(self, kind: str) -> dict[str, Floats]:
        """For each reward model, what each pair earns in a step or in a unit of time.

        In continuous time a state's reward is a rate, and an action's is earned at each transition.
        """
        pairs, found = len(self.state_of_pair), {}
        taken = np.bincount(self.pair_of_row, self.weights) if kind == CTMC else 1.0
        stay = self.durations() if kind == AUTOMATON else 1.0
        for model, name in enumerate(self.names):
            of_state, of_action = np.zeros(self.states), np.zeros(pairs)
            for owner, values in (("state", of_state), ("action", of_action)):
                if given := self.rewards.get((owner, model)):
                    values[np.array(given[0])] = given[1]
            found[name] = stay * of_state[np.array(self.state_of_pair)] + taken * of_action
        return found
