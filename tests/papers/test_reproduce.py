from pathlib import Path

import pytest

from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.papers import lost_sales
from tests.support import data

REFERENCE = data("lost_sales.json")


def test_every_recomputed_cell_of_chapter_3():
    for (_, cells, differing), expected in zip(lost_sales.chapter_3(), REFERENCE["chapter3"], strict=True):
        assert [cell is None for cell in cells] == [cell is None for cell in expected[:5]]
        assert [cell or 0 for cell in cells] == pytest.approx([cell or 0 for cell in expected[:5]], rel=1e-9)
        assert differing == expected[5]


def test_the_printed_equations_give_the_printed_tables():
    rows = [row for row in lost_sales.chapter_4() if row[4] <= 3]
    assert len(rows) == 51
    for table, *_, printed, as_printed, _, _ in rows:
        assert abs(printed - as_printed) <= (0.06 if table in ("4.2", "4.3") else 0.22)
    mdp = lost_sales.as_printed(lost_sales.case("A1"))
    assert abs(policy_iteration(mdp, 1e-9).cost - REFERENCE["discounted"][0]["optimal_as_printed"]) < 1e-6


def test_the_command_reproduces_table_1_and_draws_figure_2(cli):
    rows = cli("reproduce", "backorder", "--json", "--plots", "figures").json["backorder"]["tables"][0][
        "rows"
    ]
    assert [(row["printed_line"], row["formula_line"], row["LP_line"]) for row in rows] == [
        (z,) * 3 for z in (0, 2, 5, 3)
    ]
    assert len(list(Path("figures").iterdir())) == 4
