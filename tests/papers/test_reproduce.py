from pathlib import Path

import pytest

from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.papers import lost_sales
from lpmdp.systems.lost_sales.closed_forms import fifo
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


def test_most_costs_of_table_3_6_fit_another_production_time():
    def costs_that_fit(m):
        for row, _, _ in lost_sales.chapter_3():
            if row["table"] == "3.6":
                a, m2, *costs = (float(row[key]) for key in ("a", "m2", "c", "l", "h"))
                model = lost_sales.at_intensity(a, m, m2, costs)
                yield abs(fifo(model).cost - float(row["cost_opt"])) < 0.03
                yield abs(fifo(model, int(row["N_approx"])).cost - float(row["cost_approx"])) < 0.03

    assert (sum(costs_that_fit(0.006)), sum(costs_that_fit(0.007))) == (9, 2)


def test_policy_4_fits_neither_model_and_is_the_best_once_corrected():
    rows = list(lost_sales.chapter_4())
    for *_, policy, printed, as_printed, corrected, _ in rows:
        # The other policies are within 0.22 of the printed equations.
        assert policy != 4 or min(abs(printed - as_printed), abs(printed - corrected)) > 0.4
    for case in ("A1", "A2", "A3", "B1", "B2", "B3"):
        policies = [row[4:8] for row in rows if row[:2] == ["4.2", case]]
        assert max(policies, key=lambda row: row[1])[0] == 3
        assert max(policies, key=lambda row: row[3])[0] == 4


@pytest.mark.slow
def test_the_command_reproduces_table_1_and_draws_figure_2(cli):
    rows = cli("reproduce", "backorder", "--json", "--plots", "figures").json["backorder"]["tables"][0][
        "rows"
    ]
    assert [(row["printed_line"], row["formula_line"], row["LP_line"]) for row in rows] == [
        (z,) * 3 for z in (0, 2, 5, 3)
    ]
    assert len(list(Path("figures").iterdir())) == 4
