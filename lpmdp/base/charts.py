"""Chart a policy, or one number for each state, on one or two variables of any state set."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpmdp.mdp.model import row_entries
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.states import Floats, Ints, Lattice, Mask, Points, StateSet
from lpmdp.presentation import Chart, Field, Series, Style, counted, show

NAMED = 30
"""Up to this many labels are written along an axis."""
SPELT_OUT = 3
"""The legend gives the shares of up to this many states that randomise."""
MODES = 5
"""A quantity is drawn as steps for each of up to this many modes, if it has more values than that."""


@dataclass(frozen=True, eq=False)
class Scale:
    """The values of a variable along an axis, and what to write in their place if they stand for labels."""

    label: str
    values: NDArray[Any]
    names: Sequence[str] = ()
    is_position: bool = False
    """Whether the values only number the labels, which are too many to write."""

    @classmethod
    def of_labels(cls, label: str, labels: Sequence[Any] | StateSet) -> "Scale":
        if len(labels) > NAMED:
            return cls(f"{label}, by its position", np.arange(len(labels)), is_position=True)
        return cls(label, np.arange(len(labels)), list(map(str, labels)))

    def joining(self, style: Style) -> Style:
        """A style of line or, since labels have no order, dots."""
        return "dots" if self.names or self.is_position else style

    @property
    def ticks(self) -> NDArray[Any]:
        return np.array(self.names) if self.names else self.values


@dataclass(frozen=True, eq=False)
class Decision:
    """What a policy chooses: its whole action, or one part of it."""

    title: str
    codes: Ints
    """For each state, an index into `labels`. Where the policy randomises, that of the likeliest value."""
    labels: Sequence[Hashable]
    shares: Mapping[int, Mapping[int, float]] = field(default_factory=dict)
    """For each state in which the policy randomises over this decision, the share of each code."""
    name: str = ""
    """Of a part of the action."""

    @classmethod
    def of(cls, policy: Policy, labels: Sequence[Hashable] = ()) -> "Decision":
        mdp = policy.mdp
        shares = {
            state: {int(mdp.actions[pair]): share for pair, share in row_entries(policy.selection, state)}
            for state in np.flatnonzero(policy.randomises).tolist()
        }
        return cls("Policy", policy.actions, labels or mdp.action_labels, shares)

    @property
    def is_number(self) -> bool:
        return all(isinstance(label, Real) and not isinstance(label, bool) for label in self.labels)

    def said(self, code: int) -> str:
        return f"{self.name} = {show(self.labels[code])}" if self.name else show(self.labels[code])

    def mixture(self, state: int) -> list[str]:
        """Such as "keep (62%)" and "replace (38%)"."""
        shares = sorted(self.shares[state].items(), key=lambda entry: -entry[1])
        return [f"{show(self.labels[code])} ({100 * share:.3g}%)" for code, share in shares]


@dataclass(frozen=True, eq=False)
class Panel:
    """The states that one chart shows, on one scale or two."""

    scales: Sequence[Scale]
    states: Ints
    """The number of the state at each point, or -1 where the chart is blank."""
    place: str = ""
    """The values at which any further variables are held."""
    trusted: Mask | None = None
    """Of all the states, those whose action the truncation has not decided. By default all."""

    @classmethod
    def through(cls, states: Lattice, axes: Sequence[NDArray[Any]], labels: Sequence[str]) -> "Panel":
        """From the values of the first two coordinates, and one value of each further one.

        `labels` names those that users know, which come first.
        """
        drawn = axes[: min(2, len(labels))]
        found = states.locate(np.ix_(*axes)).reshape([len(axis) for axis in drawn])
        further = zip(states.columns[2 : len(labels)], axes[2:], strict=False)
        place = ", ".join(f"{name} = {axis[0]:g}" for name, axis in further)
        return cls(list(map(Scale, labels, drawn)), found, place)

    @classmethod
    def of(cls, states: StateSet, state: int) -> "Panel":
        """All the labels in order, or a lattice's first two coordinates with the rest as in `state`."""
        if not isinstance(states, Lattice):
            return cls([Scale.of_labels("state", states)], np.arange(len(states)))
        known = states.columns[: len(states.columns) - (states.hidden if isinstance(states, Points) else 0)]
        flat = [states.flat(x) for x in states.mesh()]
        axes = [np.unique(x if k < min(2, len(known)) else x[state]) for k, x in enumerate(flat)]
        return cls.through(states, axes, known)

    @property
    def is_line(self) -> bool:
        return len(self.scales) == 1

    @property
    def known(self) -> Mask:
        """The points that are trusted states."""
        return (self.states >= 0) & (True if self.trusted is None else self.trusted[self.states])

    def taken(self, decision: Decision) -> set[int]:
        """The codes that the policy takes in these states."""
        mixed = self.states[np.isin(self.states, list(decision.shares))].tolist()
        likeliest = np.unique(decision.codes[self.states[self.states >= 0]]).tolist()
        return set(likeliest).union(*(decision.shares[state] for state in mixed))

    def chart(self, title: str, series: Sequence[Series] = (), y_label: str = "", **more: Any) -> Chart:
        heading = f"{title} at {self.place}" if self.place else title
        return Chart(heading, self.scales[0].label, y_label or self.scales[1].label, series, **more)

    def _field(self, label: str, cells: NDArray[Any], shown: Mask, **more: Any) -> Field:
        x, y = self.scales
        table = np.ma.masked_array(cells, ~shown)
        return Field(label, x.values, y.values, table, x_names=x.names, y_names=y.names, **more)

    def numbers(self, title: str, label: str, per_state: Floats, is_time: bool = False) -> Chart:
        """Bars or a line along one variable, or a field over two. Values are shown where trusted."""
        cells = per_state[self.states]
        shown = (self.states >= 0 if is_time else self.known) & np.isfinite(cells)
        if not self.is_line:
            return self.chart(title, field=self._field(label, cells, shown, is_logarithmic=is_time))
        style: Style = "columns" if is_time else self.scales[0].joining("marked")
        return self.chart(title, [Series("", self.scales[0].ticks[shown], cells[shown], style)], label)

    def policy(self, decision: Decision, used: Sequence[int]) -> Chart:
        """Steps along one variable, or regions over two. `used` are the codes that get a tick or a colour."""
        if self.is_line or (decision.is_number and 0 < len(self.scales[1].names) <= MODES < len(used)):
            return self._steps(decision, used)
        places = np.zeros(len(decision.labels), dtype=int)
        places[list(used)] = np.arange(len(used))
        regions = self._field(
            decision.name or "action",
            places[decision.codes[self.states]],
            self.states >= 0,
            categories=list(map(decision.said, used)),
            levels=[decision.labels[code] for code in used] if decision.is_number and len(used) > 2 else [],
            faint=~self.known,
        )
        return self.chart(decision.title, self.marks(decision), field=regions)

    def _steps(self, decision: Decision, used: Sequence[int]) -> Chart:
        """A line for each value of the second variable, if there is one."""
        across, heights = self.scales[0], _heights(decision)
        modes = [""] if self.is_line else [f"{self.scales[1].label} = {x}" for x in self.scales[1].names]
        states, known = (table.reshape(-1, len(modes)).T for table in (self.states, self.known))
        x, y = np.broadcast_arrays(across.ticks, heights[decision.codes[states]])
        style = across.joining("steps")
        series = [Series(mode, x[k, known[k]], y[k, known[k]], style) for k, mode in enumerate(modes)]
        if (untrusted := (states >= 0) & ~known).any():
            series.append(Series("not trusted", x[untrusted], y[untrusted], "rings"))
        order = [] if decision.is_number else heights[list(used)].tolist()
        series += self.marks(decision, on_steps=True)
        label = decision.name or "action"
        return self.chart(decision.title, series, label, x_names=across.names, y_names=order)

    def marks(self, decision: Decision, on_steps: bool = False) -> list[Series]:
        """A diamond on each state that randomises or, `on_steps`, at each value that it takes there."""
        series = []
        for point in np.argwhere(np.isin(self.states, list(decision.shares))).tolist():
            state, places = int(self.states[tuple(point)]), list(zip(self.scales, point, strict=True))
            if on_steps:
                y = _heights(decision)[list(decision.shares[state])]
                x = self.scales[0].ticks[point[:1] * len(y)]
            else:
                x, y = (scale.values[[i]] for scale, i in places)
            label = [scale.ticks[i].item() for scale, i in places]
            text = f"{decision.name} randomises at {show(label[0] if self.is_line else label)}".lstrip()
            series.append(Series(f"{text}: {', '.join(decision.mixture(state))}", x, y, "diamonds"))
        if len(series) <= SPELT_OUT:
            return series
        x, y = np.concatenate([one.x for one in series]), np.concatenate([one.y for one in series])
        return [Series(f"{decision.name} randomises".lstrip(), x, y, "diamonds")]


def _heights(decision: Decision) -> NDArray[Any]:
    return np.array(decision.labels if decision.is_number else list(map(show, decision.labels)))


def policy_charts(decision: Decision, panels: Sequence[Panel]) -> list[Chart]:
    """A chart for each panel, all with the same colours."""
    used = {code for panel in panels for code in panel.taken(decision)}
    if decision.is_number:
        order = sorted(used, key=_heights(decision).__getitem__)
    else:
        # A few labels keep their colours from one picture to the next, whether they are used or not.
        order = sorted(used) if len(decision.labels) > 4 else list(range(len(decision.labels)))
    return noting([panel.policy(decision, order) for panel in panels], unseen([decision], panels))


def unseen(decisions: Sequence[Decision], panels: Sequence[Panel]) -> str:
    """A sentence, if the policy randomises in states that no panel shows."""
    mixed = sorted({state for decision in decisions for state in decision.shares})
    count = np.isin(mixed, np.concatenate([panel.states.ravel() for panel in panels]), invert=True).sum()
    return f"It randomises in {counted(int(count), 'state')} outside the picture." if count else ""


def noting(charts: Sequence[Chart], sentence: str) -> list[Chart]:
    """The charts, with a sentence added to the note of the first."""
    return [replace(charts[0], note=f"{charts[0].note} {sentence}".strip()), *charts[1:]]
