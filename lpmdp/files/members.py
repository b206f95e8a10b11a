"""Read a declared model's data from a table with one row for each member of a set."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from math import isfinite
from typing import Any

from lpmdp.errors import InputError, listed
from lpmdp.files.cells import Numbers
from lpmdp.files.spreadsheets import TOTALS, Sheet
from lpmdp.files.tables import open_table
from lpmdp.files.text import PathLike
from lpmdp.language.expressions import LIST_LIMIT
from lpmdp.language.scope import table_member
from lpmdp.language.terms import Member, plain
from lpmdp.systems.table.columns import squeezed

Keys = Mapping[str, Any]


def with_data(
    fields: Any, path: PathLike, sheet: str | None = None, replaced: Collection[str] = ()
) -> tuple[dict[str, Any], list[str]]:
    """A model's keys with the table's set and parameters, and notes on how the table was read.

    The parameters `replaced` get their values elsewhere, so they need no column.
    """
    sets = fields.get("sets") if isinstance(fields, Mapping) else None
    if not (sets and isinstance(sets, Mapping)):
        raise no_sets(path)
    if not isinstance(parameters := fields.get("parameters", {}), Mapping):
        raise InputError("parameters must be a table of names and numbers. Write it under [parameters].")
    headings = _headings(sets, parameters)
    with open_table(path, [*headings, *parameters], least=1, sheet=sheet) as table:
        heading = _set_heading(table, headings)
        name, given = headings[heading], [own for own in parameters if own in table.columns]
        for own in (heading, *given):
            if table.columns.count(own) > 1:
                raise InputError(f"There are {table.columns.count(own)} columns {own}. Keep one.")
        rows = _Rows(table, heading, given)
        members = rows.members(sets[name])
        by_member = _indexed_by(fields, name)
        values = {own: rows.parameter(own, parameters[own], members, own in by_member) for own in given}
        kept = [own for own in parameters if own in by_member and own not in (*given, *replaced)]
        values |= _carried_over(table, {own: parameters[own] for own in kept}, name, sets[name], members)
        notes = table.notes([table.columns.index(own) for own in (heading, *given)])
    if kept:
        notes.append(f"There is no column for {listed(kept)}, so the model's own values are used.")
    # Such a list may be by member too, through an index that is computed.
    lists = [own for own in parameters if own not in (*given, *kept, *replaced)]
    lists = [own for own in lists if isinstance(parameters[own], list)]
    if lists and members != sets[name]:
        notes.append(f"There is no column for {listed(lists)}. Each stays the model's list, in its order.")
    if isinstance(sets[name], str):
        notes.append(f"The rows replace {name} = {sets[name]!r}. Whatever that uses keeps its value.")
    changed = {"sets": {**sets, name: members}, "parameters": {**parameters, **values}}
    return {**fields, **changed}, [f"{path}: {note}" for note in notes]


def no_sets(path: PathLike) -> InputError:
    return InputError(
        f"{path}: data gives the members of a set, and this model declares no [sets]. "
        "Leave out the data, and change a parameter with --set."
    )


def _headings(sets: Keys, parameters: Keys) -> dict[str, str]:
    """The set that each heading stands for: its name, its singular or, if it is the only set, "name"."""
    aliases = {re.sub(r"(?<=ss)es$|s$", "", name): name for name in sets}
    aliases |= {"name": next(iter(sets))} if len(sets) == 1 else {}
    taken = {"", *map(squeezed, (*sets, *parameters))}
    return {name: name for name in sets} | {
        a: name for a, name in aliases.items() if squeezed(a) not in taken
    }


def _set_heading(table: Sheet, headings: Mapping[str, str]) -> str:
    found = [heading for heading in headings if heading in table.columns]
    if not found:
        raise InputError(
            f"No column is headed by a set's name; the columns are {listed(table.header)}. "
            f"Head the column of members {' or '.join(dict.fromkeys(headings.values()))}."
        )
    if len({headings[heading] for heading in found}) > 1:
        raise InputError(f"The columns {listed(found)} each name a set, and a table gives one. Keep one.")
    return found[0]


class _Rows:
    """The cells under a set's heading and under the names of parameters."""

    def __init__(self, table: Sheet, heading: str, parameters: Sequence[str]) -> None:
        rows = list(islice(table.rows(parameters), LIST_LIMIT + 1))
        if not 0 < len(rows) <= LIST_LIMIT:
            raise InputError(
                f"There are {'too many' if rows else 'no'} rows below the header. "
                f"Give one for each member of the set, and at most {LIST_LIMIT:,}."
            )
        self._table, self._heading, self._rows = table, heading, [cells for _, cells in rows]
        self._places = [table.place(number) for number, _ in rows]
        self._numbers = Numbers([self._cells(name) for name in parameters], table.delimiter)

    def _cells(self, name: str) -> list[str]:
        k = self._table.columns.index(name)
        return [cells[k] for cells in self._rows]

    def _filled(self, name: str) -> list[str]:
        for cell, row, place in zip(cells := self._cells(name), self._rows, self._places, strict=True):
            if not cell.strip():
                raise InputError(f"{place}: {name} is empty. {self._table.remedy(row)}")
        return cells

    def _read(self, name: str, cells: Sequence[str], places: Sequence[str]) -> list[Member]:
        values = self._numbers.column(name, cells, places.__getitem__).tolist()
        for value, cell, place in zip(values, cells, places, strict=True):
            if not isfinite(value):
                raise InputError(f"{place}: {name} must be a finite number, got {cell.strip()[:40]!r}.")
        return [plain(value) if abs(value) < 1e15 else value for value in values]

    def members(self, declared: Any) -> list[Member]:
        """Numbers if the model's own members are, or if each label is a plain whole number."""
        cells = self._filled(self._heading)
        labels = [re.sub(r"\s*[\t\r\n]\s*", " ", self._table.label(cell)) for cell in cells]
        for label, place in zip(labels, self._places, strict=True):
            if not label.isprintable():
                raise InputError(
                    f"{place}: {self._heading} has an unprintable character in {label!r:.60}. Delete it."
                )
        if len(labels) > 1 and squeezed(labels[-1]) in TOTALS:
            raise InputError(
                f"{self._places[-1]}: {labels[-1]!r} looks like a total, not a member. Delete that row."
            )
        members: list[Member] = list(labels)
        if all(re.fullmatch(r"0|-?[1-9]\d{0,8}", label) for label in labels):
            members = list(map(int, labels))
        elif (
            isinstance(declared, list)
            and not any(isinstance(member, str) for member in declared)
            and all(re.fullmatch(r"-?[\d.,]+", label) for label in labels)
        ):
            members = self._read(self._heading, cells, self._places)
        first: dict[Member, str] = {}
        for member, place in zip(members, self._places, strict=True):
            if first.setdefault(member, place) != place:
                raise InputError(
                    f"{place}: {self._heading} has {member!r:.60} again, after {first[member]}. "
                    "Give each member one row."
                )
        return members

    def parameter(self, name: str, declared: Any, members: Sequence[Member], is_indexed: bool) -> Any:
        """A number for each member, or one number if that is what the model takes."""
        if _is_nested(declared):
            raise InputError(
                f"{name} has several indices, and a column gives one number for each member. "
                f"Delete the column, and give {name} in the model or with --set."
            )
        if is_indexed or isinstance(declared, list | Mapping):
            return _by_member(members, self._read(name, self._filled(name), self._places))
        cells = self._cells(name)
        filled = [k for k, cell in enumerate(cells) if cell.strip()] or [0]
        values = self._read(name, [cells[k] for k in filled], [self._places[k] for k in filled])
        for k, value in zip(filled, values, strict=True):
            if value != values[0]:
                raise InputError(
                    f"{self._places[k]}: {name} is {value} here and {values[0]} above, but the model has one "
                    f"{name} for all members. Give one value, or index {name} by the set in the model."
                )
        return values[0]


def _is_nested(value: Any) -> bool:
    items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else ()
    return any(isinstance(item, list | Mapping) for item in items)


def _by_member(members: Sequence[Member], values: Sequence[Any]) -> Any:
    """A table by member. It is a list in the set's order if a label, such as 007, would pass for a number."""
    if all(table_member(str(member)) == member for member in members):
        return dict(zip(map(str, members), values, strict=True))
    return list(values)


def _texts(part: Any) -> Iterator[str]:
    if isinstance(part, str):
        yield part
    elif isinstance(part, Mapping | list):
        for item in (*part, *part.values()) if isinstance(part, Mapping) else part:
            yield from _texts(item)


def _indexed_by(fields: Keys, name: str) -> set[str]:
    """The names that the model indexes by a member of this set: demand, for demand[p] with p in products."""
    ranging = re.compile(rf"\b(\w+)\s+in\s+{re.escape(name)}\b")
    variables = {
        key.partition("[")[0].strip()
        for section in ("state", "decisions")
        if isinstance(fields.get(section), Mapping)
        for key, values in fields[section].items()
        if values == name
    }
    # An index holds within one entry of a table: elsewhere the same letter may range over another set.
    entries = [
        entry
        for part in fields.values()
        for entry in (map(list, part.items()) if isinstance(part, Mapping) else [part])
    ]
    found: set[str] = set()
    for text in ("\n".join(_texts(entry)) for entry in entries):
        indices = {*variables, *ranging.findall(text)}
        for own, brackets in re.findall(r"\b(\w+)\s*((?:\[[^\[\]]*\])+)", text):
            found |= {own} if indices & set(re.findall(r"\[\s*(\w+)\s*\]", brackets)) else set()
    return found


def _carried_over(table: Sheet, kept: Keys, name: str, old: Any, members: list[Member]) -> dict[str, Any]:
    """The parameters that have no column. Each number stays with its member, in whatever row.

    One that several members all share holds for new members too.
    """
    if isinstance(old, str):
        old = sorted(members)  # The set was a range.
    values, missing = {}, []
    for own, given in kept.items():
        if not isinstance(given, list | Mapping) or (isinstance(given, list) and old == members):
            continue
        if _is_nested(given):
            if isinstance(given, list):
                raise InputError(
                    f"{own} is a list of lists in the order of the model's {name}, which these rows change. "
                    f"Write {own} by member in the model, or give it with --set."
                )
            continue
        if isinstance(given, Mapping):
            known = {table_member(str(key)): value for key, value in given.items()}
        else:
            fits = isinstance(old, list) and len(old) == len(given) and not _is_nested(old)
            known = dict(zip(old, given, strict=True)) if fits else {}
        if len(known) > 1 and len(set(known.values())) == 1:
            known = dict.fromkeys(members, next(iter(known.values())))
        if all(member in known for member in members):
            values[own] = _by_member(members, [known[member] for member in members])
        else:
            missing.append(own)
    if missing:
        raise InputError(
            f"There is no column for {listed(missing)}, and the model's own values are for other {name}. "
            f"Add or rename a column for each; the columns are {listed(table.header)}."
        )
    return values
