"""Text, notebook display, plots and data frames for anything that describes itself in blocks and charts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lpmdp.errors import InputError
from lpmdp.presentation import Block, Chart, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Presentable:
    """Gives a result its text, notebook display, plot and data frame, from `blocks` and `charts`."""

    def blocks(self) -> list[Block]:
        raise NotImplementedError

    def charts(self) -> list[Chart]:
        return []

    def table(self) -> Table:
        """The result as one tidy table."""
        return next(block for block in self.blocks() if isinstance(block, Table))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the main chart on `ax`, or on new axes, and return the axes."""
        from lpmdp.views.plots import draw

        charts = self.charts()
        if not charts:
            raise InputError(f"A {type(self).__name__} has no plot. Print it, or call to_pandas().")
        return draw(charts[0], ax)

    def to_pandas(self) -> Any:
        """The result as a pandas DataFrame."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_pandas() needs pandas. Install it with: pip install pandas") from None
        table = self.table()
        return pandas.DataFrame(table.rows, columns=[name.replace(" ", "_") for name in table.columns])

    def __str__(self) -> str:
        from lpmdp.views.terminal import plain_text

        return plain_text(self.blocks())

    def _repr_html_(self) -> str:
        from lpmdp.views.html import fragment

        return fragment(self.blocks())
