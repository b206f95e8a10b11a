"""Blocks as HTML. Every piece of text is escaped."""

from collections.abc import Sequence
from html import escape
from typing import Any

from lpmdp.presentation import Block, Maths, Table, show
from lpmdp.views.mathml import mathml


def fragment(blocks: Sequence[Block]) -> str:
    """Paragraphs and tables, for a notebook or for part of a page."""
    return "\n".join(_paragraph(block) if isinstance(block, str) else _table(block) for block in blocks)


def _paragraph(text: str) -> str:
    return "<p>" + escape(text).replace("\n", "<br>") + "</p>"


def _row(cells: Sequence[Any], digits: int) -> str:
    shown = (mathml(cell) if isinstance(cell, Maths) else escape(show(cell, digits)) for cell in cells)
    return "<tr>" + "".join(f"<td>{cell}</td>" for cell in shown) + "</tr>"


def _table(table: Table) -> str:
    head = "".join(f'<th scope="col">{escape(name)}</th>' for name in table.columns)
    body = "\n".join(_row(row, table.digits) for row in table.rows)
    caption = f"<caption>{escape(table.title)}</caption>"
    return f"<table>{caption}\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}\n</tbody></table>"
