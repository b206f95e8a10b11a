"""Read a backorder model from a spreadsheet with one row per product."""

from typing import Any

from lpmdp.errors import InputError
from lpmdp.files.cells import Numbers
from lpmdp.files.spreadsheets import TOTALS, Sheet
from lpmdp.systems.table.columns import squeezed

NAMES = ("name", "product")
RATES = ("demand_rate", "production_rate", "holding_cost", "backorder_cost")
PRODUCT_LIMIT = 50


def read_products(sheet: Sheet) -> dict[str, Any]:
    """The keys of an instance file. Other columns are remarks."""
    rows = []
    for row in sheet.rows(RATES):
        rows.append(row)
        if len(rows) > PRODUCT_LIMIT:
            raise InputError(f"A table of products has at most {PRODUCT_LIMIT} rows, one for each product.")
    for name in RATES:
        if sheet.columns.count(name) != 1:
            raise InputError(
                f"A table of products needs one column {name}, and this one has "
                f"{', '.join(filter(None, sheet.columns))}. "
                f"Name the columns {', '.join(RATES)}."
            )
    if "fill_rate" in sheet.columns:
        raise InputError(
            "A column fill_rate would be ignored. Remove it, and state a target as "
            "--constraint 'fill_rate[NAME] >= 0.95'."
        )
    texts = {name: [cells[k] for _, cells in rows] for k, name in enumerate(sheet.columns)}
    names = next((texts[name] for name in NAMES if name in texts), [""] * len(rows))
    places = [sheet.place(number) for number, _ in rows]
    if len(rows) > 1 and squeezed(names[-1]) in TOTALS:
        raise InputError(f"{places[-1]}: {names[-1]!r} looks like a total, not a product. Delete that row.")
    for k, (_, cells) in enumerate(rows):
        if empty := [name for name in RATES if not texts[name][k].strip()]:
            raise InputError(f"{places[k]}: {empty[0]} is empty. {sheet.remedy(cells)}")
    numbers = Numbers([texts[name] for name in RATES], sheet.delimiter)
    columns = {name: numbers.column(name, texts[name], places.__getitem__).tolist() for name in RATES}
    products = [
        {"name": sheet.label(name) or None} | {key: columns[key][k] for key in RATES}
        for k, name in enumerate(names)
    ]
    return {"model": "backorder", "products": products}
