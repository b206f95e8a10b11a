"""The papers' tables and figures, computed live and set beside what was printed."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from lpmdp.errors import choice
from lpmdp.presentation import Block, Chart, Table
from lpmdp.views.presentable import Presentable

PAPERS = ("backorder", "lost-sales", "fluid", "catalogue")
SLOW = ("large-inventories", "long-lead-times", "heavy-traffic")
"""These take minutes, so they run only when named."""


@dataclass(frozen=True, eq=False)
class Reproduction(Presentable):
    """One paper's tables, notes and figures."""

    parts: Sequence[Block]
    figures: dict[str, list[Chart]]
    """By the name of the file that each is saved to."""

    def blocks(self) -> list[Block]:
        return list(self.parts)

    def charts(self) -> list[Chart]:
        return [chart for charts in self.figures.values() for chart in charts]

    def to_dict(self) -> dict[str, Any]:
        return {
            "tables": [{"title": p.title, "rows": p.records()} for p in self.parts if isinstance(p, Table)],
            "notes": [part for part in self.parts if isinstance(part, str)],
            "figures": list(self.figures),
        }


def reproduce(paper: str) -> Reproduction:
    """Recompute one of `PAPERS` or `SLOW`."""
    module = choice("paper", paper, (*PAPERS, *SLOW)).replace("-", "_")
    return import_module(f"{__name__}.{module}").reproduce()
