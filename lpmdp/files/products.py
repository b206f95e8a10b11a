"""Read a backorder model from a spreadsheet with one row per product."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from lpmdp.errors import InputError, listed
from lpmdp.files.cells import Numbers
from lpmdp.files.spreadsheets import TOTALS, Sheet
from lpmdp.systems.table.columns import squeezed

NAMES = ("name", "product")
RATES = ("demand_rate", "production_rate", "holding_cost", "backorder_cost")
TARGET = "fill_rate"
PRODUCT_LIMIT = 50

_WISH = "target(ed)?|required|desired|goal|min(imum)?"
_AIM = f"({_WISH}|customer|percent|pct|in)"
_TARGETS = re.compile(f"{_AIM}*(fillrate|servicelevel|service|fr|sl|target){_AIM}*")
_NOT_MODELLED = re.compile("setup|changeover|(demand)?batch|lot|moq|leadtime")
_LOT_SCHEDULING = re.compile("setup|changeover|(demand)?batch|lot|cycletime")


def read_products(sheet: Sheet) -> tuple[dict[str, Any], list[str]]:
    """The keys of an instance file, and notes on the columns that were not read."""
    rows = list(islice(sheet.rows(RATES), PRODUCT_LIMIT + 1))
    if len(rows) > PRODUCT_LIMIT:
        raise InputError(f"A table of products has at most {PRODUCT_LIMIT} rows, one for each product.")
    columns, notes = list(sheet.columns), []
    if (k := _target_column(sheet, [cells for _, cells in rows])) is not None and columns[k] != TARGET:
        columns = [TARGET if j == k else "" if name == TARGET else name for j, name in enumerate(columns)]
        if "fillrate" not in squeezed(sheet.header[k]):
            notes.append(f"The column {sheet.header[k].strip()!r} was read as fill-rate targets.")
    has_targets = TARGET in columns
    needed = RATES[:-1] if has_targets else RATES
    used = [name for name in (*RATES, TARGET) if name in needed or name in columns]
    for name in used:
        if columns.count(name) != 1:
            raise InputError(
                f"A table of products needs one column {name}, and this one has "
                f"{', '.join(filter(None, columns))}. "
                f"Name the columns {', '.join(RATES)}. A column {TARGET} may join or replace the last."
            )
    naming = [name for name in NAMES if name in columns][:1]
    texts = {name: [cells[columns.index(name)] for _, cells in rows] for name in (*used, *naming)}
    names = texts[naming[0]] if naming else [""] * len(rows)
    places = [sheet.place(number) for number, _ in rows]
    if len(rows) > 1 and squeezed(names[-1]) in TOTALS:
        raise InputError(f"{places[-1]}: {names[-1]!r} looks like a total, not a product. Delete that row.")
    for k, (_, cells) in enumerate(rows):
        own = needed if has_targets and texts[TARGET][k].strip() else RATES
        if empty := [name for name in own if name not in texts or not texts[name][k].strip()]:
            name = empty[0] if empty[0] in texts else TARGET
            raise InputError(f"{places[k]}: {name} is empty. {sheet.remedy(cells)}")
    numbers = Numbers([texts[name] for name in used], sheet.delimiter)
    products: list[dict[str, Any]] = [{"name": sheet.label(name) or None} for name in names]
    for name in used:
        for product, cell, place in zip(products, texts[name], places, strict=True):
            if cell.strip():
                value = numbers.column(name, [cell], [place].__getitem__).item()
                product[name] = _share(value, sheet.header[columns.index(name)]) if name == TARGET else value
    read = [columns.index(name) for name in texts]
    return {"model": "backorder", "products": products}, [*notes, *sheet.notes(read), *_left_out(sheet, read)]


def _share(value: float, heading: str) -> float:
    """Under a heading such as "Fill rate (%)", 95 is 0.95."""
    return value / 100 if value > 1 and re.search("(?i)%|percent|pct", heading) else value


def _target_column(sheet: Sheet, rows: Sequence[Sequence[str]]) -> int | None:
    """The column with a usual heading for a target. One that does not say "fill rate" must hold shares."""

    def holds_shares(k: int) -> bool:
        cells = [row[k] for row in rows if row[k].strip()]
        with suppress(InputError):
            values = Numbers([cells], sheet.delimiter).column(TARGET, cells, str)
            return all(0 <= _share(value, sheet.header[k]) < 1 for value in values)
        return False

    headed = [k for k, heading in enumerate(sheet.header) if _TARGETS.fullmatch(squeezed(heading))]
    found = [k for k in headed if "fillrate" in squeezed(sheet.header[k])] or list(
        filter(holds_shares, headed)
    )
    # Beside a "Target fill rate", a plain "Fill rate" is what is achieved today.
    return min(found, key=lambda k: not re.search(_WISH, squeezed(sheet.header[k])), default=None)


def _left_out(sheet: Sheet, read: Sequence[int]) -> list[str]:
    unread, notes = sheet.unread(read), []
    if names := [name for name in unread if _NOT_MODELLED.match(squeezed(name))]:
        notes.append(
            f"Set-up times, batch sizes and lead times are not modelled, so the result takes no account of "
            f"{listed(names)}. The machine makes one unit at a time, and changes over at once."
        )
    if any(_LOT_SCHEDULING.match(squeezed(name)) for name in unread):
        notes.append(
            "For set-ups, cycle times or demand in batches, use: lpmdp solve lot-scheduling --data FILE. "
            "Its columns are product, demand, cycle_time, setup_time, holding_cost, backorder_cost and, "
            "optionally, demand_batch: the mean size of a customer's order. It chooses the lot sizes itself."
        )
    return notes
