"""The catalogue against published optima, to the digits printed."""

import numpy as np
import pytest

import lpmdp
from lpmdp.papers import catalogue, heavy_traffic, variants


def geometric_base_stock(level):
    """Its cost at lead time 1 and penalty 39. The next stock is the level less this period's sales."""
    stock, chain = np.arange(level + 1), np.zeros((level + 1, level + 1))
    reached = (5 / 6) ** stock
    for x in stock:
        chain[x, level - stock[: x + 1]] = np.append(reached[:x] / 6, reached[x])
    lost = 5 * reached
    return np.linalg.matrix_power(chain, 1000)[0] @ (stock - 5 + lost + 39 * lost)


@pytest.mark.slow
def test_the_command_sets_each_optimum_beside_the_published_one(cli):
    tables = cli("reproduce", "catalogue", "--json").json["catalogue"]["tables"]
    rows = {table["title"].partition(".")[0]: table["rows"] for table in tables}
    allowed = {
        "criss-cross": (4, 5e-4),
        "lead-time": (6, 5e-3),
        "dual-sourcing": (6, 5e-3),
        "perishable": (1, 5e-3),
        "fixed-cost": (2, 5e-4),
    }
    for name, (count, error) in allowed.items():
        assert [abs(row["lpmdp"] - row["published"]) <= error for row in rows[name]] == [True] * count, name
    (odd,) = (row for row in rows["lead-time"] if abs(row["base_stock"] - row["published_base_stock"]) > 5e-3)
    assert odd["published_base_stock"] == 24.00
    assert odd["base_stock"] == pytest.approx(min(map(geometric_base_stock, range(15, 40))), rel=1e-5)
    assert [row["levels"] for row in rows["fixed-cost"]] == [[6, 40], [19, 56]]


@pytest.mark.parametrize(
    ("name", "variant"),
    [
        ("lead-time", lambda: variants.lost_sales(2, "poisson", 4)),
        ("dual-sourcing", lambda: variants.dual_sourcing(2, 10)),
        ("perishable", lambda: variants.perishable(3, 15)),
    ],
)
def test_a_shipped_file_is_a_member_of_its_family(name, variant):
    shipped, written = (catalogue.solved(model, 1e-8).cost for model in (lpmdp.load(name), variant()))
    assert shipped == pytest.approx(written, rel=2e-8)


def test_mortons_bounds_keep_the_optimum():
    models = (variants.lost_sales(2, "poisson", 39, reduced=reduced) for reduced in (True, False))
    reduced, whole = (catalogue.solved(model, 1e-8).cost for model in models)
    assert reduced == pytest.approx(whole, rel=2e-8)
    assert abs(catalogue.solved(variants.lost_sales(3, "poisson", 4)).cost - 4.60) <= 5e-3


def test_the_heavy_traffic_notes_are_read_from_the_results(monkeypatch):
    monkeypatch.setattr(heavy_traffic, "ARRIVAL", 0.3)
    monkeypatch.setattr(heavy_traffic, "BOXES", ((1, 1, 1), (10, 10, 10)))
    monkeypatch.setitem(catalogue.CRISS_CROSS, 0.3, {1.5: 0.671, 1.0: 0.943})
    planted, spread = heavy_traffic.reproduce().to_dict()["notes"]
    assert "the published 0.943 is 0.1 from the optimum" in planted
    assert " and 0.843" in spread
