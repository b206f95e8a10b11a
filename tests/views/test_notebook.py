import pickle
import sys

import pytest
from matplotlib.figure import Figure

import lpmdp
from tests.support import backorder, lost_sales

MODEL = backorder((0.2, 1, 1, 30), (0.2, 1, 1, 5))
RESULTS = {
    "model": lambda: MODEL,
    "solution": lambda: lpmdp.solve(MODEL),
    "periods": lambda: lpmdp.solve(lpmdp.load("fixed-cost"), method="pi"),
    "sets": lambda: lpmdp.solve(lpmdp.load("fleet"), method="pi"),
    "table": lambda: lpmdp.solve(lpmdp.load("maintenance")),
    "fluid": lambda: lpmdp.solve(lpmdp.load("fluid-one-part")),
    "formula": lambda: lpmdp.evaluate(lost_sales(), "fifo"),
    "check": lambda: lpmdp.crosscheck(MODEL),
    "comparison": lambda: lpmdp.compare(MODEL, ["fcfs"]),
    "simulation": lambda: lpmdp.simulate(MODEL, "fcfs", horizon=1e4),
    "frontier": lambda: lpmdp.frontier(lost_sales(base_stock=6), "fill_rate", at_least=[0.9, 0.92]),
    "sensitivity": lambda: lpmdp.sensitivity(MODEL),
}


@pytest.mark.parametrize("name", RESULTS)
def test_results_display_convert_and_plot(name):
    result = RESULTS[name]()
    assert "<table>" in result._repr_html_()
    assert len(str(result).splitlines()) > 3
    assert len(result.to_pandas()) == len(result.table().rows) > 1
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    ax = Figure().add_subplot()
    if result.charts():
        assert result.plot(ax) is ax
        assert all([ax.get_xlabel(), ax.get_ylabel(), ax.get_title()])
        assert ax.get_legend() or name in ("comparison", "periods")  # These draw one series.
    else:
        with pytest.raises(lpmdp.InputError, match="has no plot"):
            result.plot(ax)


def test_without_pandas_the_remedy_is_given(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(lpmdp.InputError, match="pip install pandas"):
        MODEL.to_pandas()
