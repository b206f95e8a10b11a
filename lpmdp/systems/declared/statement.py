"""A declaration as tables, for the terminal and the report."""

import re
from collections.abc import Mapping
from typing import Any

from lpmdp.presentation import Block, Maths, Table, show

SECTIONS = {
    "random": ("Draws", "draw", "law"),
    "let": ("Named expressions", "name", "value"),
    "update": ("Update", "variable", "new value"),
    "costs": ("Costs", "cost", "amount"),
    "rewards": ("Rewards", "reward", "amount"),
    "measures": ("Measures", "measure", "amount"),
}
FORMULAS = ("until", "end_cost", "end_reward", "terminal_cost", "terminal_reward")
NUMBERS = ("discount_rate", "discount_factor", "stages")


def _member(key: str) -> str:
    """x[i, j] for the key "x[i in rows, j in columns]". A plain key is itself."""
    name, _, rest = key.partition("[")
    # Without what is quoted or in brackets, only the clauses are parted by commas.
    clauses = re.sub(r"'[^']*'|\"[^\"]*\"", "", rest)
    while (outer := re.sub(r"[(\[][^()\[\]]*[)\]]", " ", clauses)) != clauses:
        clauses = outer
    indices = re.findall(r"(?:^|,|\bfor\b)\s*(\w+)\s+in\b", clauses)
    return f"{name.strip()}[{', '.join(indices)}]" if indices else key


def _members(given: Any) -> str:
    """Of a list, or of a set that an expression gives."""
    return Maths(" ".join(given.split())) if isinstance(given, str) else ", ".join(map(str, given))


def _range(key: str, given: Any) -> str:
    if not isinstance(given, Mapping):
        return _members(given)
    name = _member(key)
    ends = [given.get("min"), name, given.get("max")]
    terms = [
        str(end) if re.fullmatch(r"-?[\w.]+", str(end)) or end == name else f"({_maths(end)})"
        for end in ends
        if end is not None
    ]
    return Maths(" <= ".join(terms)) if len(terms) > 1 else "any whole number"


def _value(given: Any) -> str:
    """Of a parameter, which may be a table by member."""
    if isinstance(given, Mapping):
        return "{" + ", ".join(f"{member}: {_value(x)}" for member, x in given.items()) + "}"
    return f"({', '.join(map(_value, given))})" if isinstance(given, list | tuple) else show(given, 12)


def _maths(given: Any) -> Maths | None:
    return None if given is None else Maths(" ".join(str(given).split()))


def _named(start: Any) -> list[Any]:
    return [f"{name} = {x}" for name, x in start.items()] if isinstance(start, Mapping) else list(start)


def _table(title: str, columns: tuple[str, ...], rows: list[Any]) -> list[Block]:
    """Without its empty columns, or not at all."""
    kept = [k for k in range(len(columns)) if any(row[k] is not None for row in rows)]
    return (
        [Table(title, [columns[k] for k in kept], [[row[k] for k in kept] for row in rows], 12)]
        if rows
        else []
    )


def stated(keys: Mapping[str, Any], constraints: list[str], criterion: str) -> list[Block]:
    """The keys of a declared model, as its file has them."""
    time = "continuous time" if keys["model"] == "events" else "discrete time"
    parameters = [(name, _value(value)) for name, value in keys.get("parameters", {}).items()]
    sets = [(name, _members(given)) for name, given in (keys.get("sets") or {}).items()]
    state = [
        (name, _range(name, given), _maths(given.get("start")) if isinstance(given, Mapping) else None)
        for name, given in keys["state"].items()
    ]
    decisions = [(name, _range(name, given)) for name, given in keys["decisions"].items()]
    instant = {"(on each decision)": keys["on_decision"]} if keys.get("on_decision") else {}
    events = (instant | keys.get("events", {})).items()
    terms = ("when", "rate", "duration", "cost", "reward")
    happenings = [(name, *(_maths(event.get(key)) for key in terms)) for name, event in events]
    draws = [
        (name, x, _maths(law)) for name, event in events for x, law in (event.get("random") or {}).items()
    ]
    updates = [(name, x, _maths(new)) for name, event in events for x, new in event.get("update", {}).items()]
    blocks = [
        f"Model: {keys['model']}, in {time}. The objective is the {criterion}.",
        *_table("Sets", ("set", "members"), sets),
        *_table("Parameters", ("parameter", "value"), parameters),
        *_table("State", ("variable", "values", "start"), state),
        *_table("Decisions", ("decision", "values"), decisions),
        *_table("Allowed actions", ("condition",), [[_maths(text)] for text in keys.get("allowed", ())]),
        *_table("Events", ("event", *terms), happenings),
        *_table("Draws", ("event", "draw", "law"), draws),
        *_table("Updates", ("event", "variable", "new value"), updates),
    ]
    for key, (title, *columns) in SECTIONS.items():
        blocks += _table(title, tuple(columns), [(n, _maths(text)) for n, text in keys.get(key, {}).items()])
    rules = [
        (name, decision, _maths(text), ", ".join(rule.get("tune", ())) or None)
        for name, rule in keys.get("rules", {}).items()
        for decision, text in rule["decide"].items()
    ]
    levels = [
        (name, level, _range(level, ends))
        for name, rule in keys.get("rules", {}).items()
        for level, ends in rule.get("tune", {}).items()
    ]
    further = [
        *((key, _maths(keys[key])) for key in FORMULAS + NUMBERS if keys.get(key) is not None),
        *([("start", show(_named(keys["start"])))] if keys.get("start") else []),
        *(("constraint", text) for text in constraints),
        *(
            ("truncation", Maths(f"{a} <= {_member(name)} <= {b}"))
            for name, (a, b) in (keys.get("truncation") or {}).items()
        ),
    ]
    return [
        *blocks,
        *_table("Rules", ("rule", "decision", "value", "tuned"), rules),
        *_table("Tuned levels", ("rule", "level", "range"), levels),
        *_table("Criterion and limits", ("key", "value"), further),
    ]
