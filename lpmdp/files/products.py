"""Read a backorder model from a spreadsheet with one row per product."""

from typing import Any

from lpmdp.errors import InputError
from lpmdp.files.cells import Numbers
from lpmdp.files.spreadsheets import TOTALS, Sheet
from lpmdp.systems.table.columns import squeezed

NAMES = ("name", "product")
RATES = ("demand_rate", "production_rate", "holding_cost", "backorder_cost")
TARGET = "fill_rate"
PRODUCT_LIMIT = 50


def read_products(sheet: Sheet) -> dict[str, Any]:
    """The keys of an instance file. Other columns are remarks."""
    rows = []
    for row in sheet.rows(RATES):
        rows.append(row)
        if len(rows) > PRODUCT_LIMIT:
            raise InputError(f"A table of products has at most {PRODUCT_LIMIT} rows, one for each product.")
    has_targets = TARGET in sheet.columns
    needed = RATES[:-1] if has_targets else RATES
    used = [name for name in (*RATES, TARGET) if name in needed or name in sheet.columns]
    for name in used:
        if sheet.columns.count(name) != 1:
            raise InputError(
                f"A table of products needs one column {name}, and this one has "
                f"{', '.join(filter(None, sheet.columns))}. "
                f"Name the columns {', '.join(RATES)}. A column {TARGET} may join or replace the last."
            )
    texts = {name: [cells[k] for _, cells in rows] for k, name in enumerate(sheet.columns)}
    names = next((texts[name] for name in NAMES if name in texts), [""] * len(rows))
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
                product[name] = numbers.column(name, [cell], [place].__getitem__).item()
    return {"model": "backorder", "products": products}
