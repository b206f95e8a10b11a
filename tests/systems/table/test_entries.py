"""Every name that `sensitivity` prints can be changed, just as the table could be by hand."""

import csv
from math import isnan
from pathlib import Path

import pytest

import lpmdp
from lpmdp.files.instances import locate

STEPS = [  # The costs differ by row, a label holds a comma, and two rows lead to one state.
    ((0, "up"), "go", (1, "up"), 0.3, 4, 1),
    ((0, "up"), "go", (1, "up"), 0.1, 8, 1),
    ((0, "up"), "go", "b, c", 0.2, 1, 0),
    ((0, "up"), "go", (0, "up"), 0.4, 2, 3),
    ((1, "up"), "go", "b, c", 1.0, 9, 0),
    ((1, "up"), "fix", (0, "up"), 0.6, 1, 5),
    ((1, "up"), "fix", "b, c", 0.4, 3, 2),
    ("b, c", "go", (0, "up"), 0.5, 7, 0),
    ("b, c", "go", "b, c", 0.5, 5, 0),
]
LABELS = ("state", "action", "next_state")


def table(*columns, rows=STEPS, **options):
    return lpmdp.MDP.from_transitions(rows, (*LABELS, *columns), **options)


def limited(bound):
    return {"constraints": [{"measure": "wear", "at_most": bound}]}


def timed(durations):
    return [(*row, durations.get(row[1], 2.0)) for row in STEPS]


def with_sets():
    return lpmdp.Periods(
        sets={"kinds": ["v1.2", "B b"], "sizes": [3, 10]},
        parameters={"price": {"v1.2": 2.0, "B b": 3.0}, "weight": {3: 1.5, 10: 2.5}, "by_place": [1.0, 4.0]}
        | {"grid": [[1.0, 2.0], [3.0, 4.0]], "mixed": {"v1.2": [1.0, 2.0], "B b": [3.0, 5.0]}},
        state={"x": [0, 1]},
        update={"x": "1 - x"},
        costs={
            "all": "sum(price[k] * weight[s] + by_place[k] * grid[k][s] * mixed[k][s] "
            "for k in kinds for s in sizes)"
        },
        discount_factor=0.5,
    )


MODELS = {
    "average": lambda: table("probability", "cost", "wear"),
    "rewards": lambda: table("probability", "reward", "wear", discount_factor=0.8),
    "constrained": lambda: table("probability", "cost", "wear", discount_factor=0.8, **limited(1.6)),
    "rates": lambda: table("rate", "cost", "wear", discount_rate=0.3),
    "cost rates": lambda: table("rate", "cost", "wear", "cost_rate", rows=timed({"fix": 0.5})),
    "semi-Markov": lambda: table("probability", "cost", "wear", "duration", rows=timed({"fix": 3.0})),
    "instants": lambda: table("probability", "cost", "wear", "duration", rows=timed({"fix": 0.0})),
    "total": lambda: lpmdp.load("commute"),
    "stages": lambda: lpmdp.load("replacement", stages=3),
    "sets": with_sets,
}
LARGER = ["backorder-one-product", "lost-sales-a1", "assemble-to-order", "modulated-demand"]


def cost(model):
    return lpmdp.solve(model, method="pi").cost


@pytest.mark.parametrize("kind", MODELS)
def test_each_slope_is_that_of_the_change_with_its_name(kind):
    model = MODELS[kind]()
    found = lpmdp.sensitivity(model)
    assert len(found.derivatives) > 2
    for name, value in found.values.items():
        model.require_path(name)
        step = 1e-6 * (abs(value) or 1)  # Downwards, since staying may have nothing to give.
        lower = cost(model.with_parameters({name: value - step}))
        assert (found.cost - lower) / step == pytest.approx(found[name], rel=1e-4, abs=1e-6), name


@pytest.mark.slow
@pytest.mark.parametrize("instance", LARGER)
def test_the_names_of_other_models_lead_to_their_values(instance):
    model = lpmdp.load(instance)
    found = lpmdp.sensitivity(model)
    for name, value in found.values.items():
        model.require_path(name)
        assert model.with_parameters({name: value}).parameters() == model.parameters()
    assert not all(map(isnan, found.derivatives.values()))


def test_a_sweep_equals_the_table_changed_by_hand(cli):
    vary = ["--vary", "probability[1, wait, 2]=0.3", "--vary", "cost[2,overhaul]=4500"]
    assert cli("sweep", "maintenance", *vary, "-o", "out.csv", "--workers", 1).status == 0
    text = locate("maintenance").read_text().replace("overhaul,1,1,4000", "overhaul,1,1,4500")
    Path("own.csv").write_text(
        text.replace("1,wait,1,3/4", "1,wait,1,0.575").replace("1,wait,2,1/8", "1,wait,2,0.3")
    )
    (row,) = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert float(row["cost"]) == pytest.approx(cost(lpmdp.load("own.csv")), rel=1e-12)
    changes = [part.replace("--vary", "--set") for part in vary]
    assert cli("solve", "maintenance", *changes, "--json").json["cost"] == pytest.approx(float(row["cost"]))


def test_a_row_keeps_what_it_pays_when_its_rate_changes():
    def machine(failing):
        return table("rate", "cost", rows=[("up", "run", "down", failing, 100), ("down", "mend", "up", 1, 0)])

    assert cost(machine(0.1).with_parameters({"rate[up, run, down]": 0.25})) == pytest.approx(
        100 * 0.25 / 1.25
    )
    assert lpmdp.sensitivity(machine(0.1))["rate[up, run, down]"] == pytest.approx(100 / 1.1**2)


def test_a_table_of_cases_moves_probability_between_next_states(cli):
    Path("cases.csv").write_text('"probability[0,wait,1]","probability[0, wait, 3]"\n3/4,3/16\n0.9,\n')
    cli("sweep", "maintenance", "--table", "cases.csv", "-o", "out.csv", "--workers", 1)
    moved, over = csv.DictReader(Path("out.csv").read_text().splitlines())
    text = locate("maintenance").read_text().replace("7/8", "3/4").replace("0,wait,3,1/16", "0,wait,3,3/16")
    Path("own.csv").write_text(text)
    assert float(moved["cost"]) == pytest.approx(cost(lpmdp.load("own.csv")), rel=1e-12)
    assert "would sum to 1.025" in over["error"]


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("cost[1, wiat]", 1, r"Did you mean 'cost\[1, wait\]'"),
        ("cost[0, replace]", 1, "no entry"),
        ("reward[1, wait]", 1, r"Its entries are cost\[STATE"),
        ("probability[1, wait, 1]", 0.5, "what the others leave"),
        ("probability[1, wait, 2]", -0.1, "must not be negative"),
        ("cost[1, wait]", "dear", "must be a finite number"),
        ("terminal_cost[1]", 1, "Give stages"),
    ],
)
def test_a_bad_entry_is_refused(name, value, cause):
    with pytest.raises(lpmdp.InputError, match=cause):
        lpmdp.load("maintenance").with_parameters({name: value})


@pytest.mark.parametrize(
    "kind", ["stages", *(pytest.param(kind, marks=pytest.mark.slow) for kind in list(MODELS)[:-2])]
)
def test_a_variant_of_a_table_is_the_changed_model_in_a_file(tmp_path, kind):
    model = MODELS[kind]()
    model = model.replace(start=model.finite.states[3 if kind == "total" else 1])
    values = list(lpmdp.sensitivity(model).values.items())
    ranges = {name: tuple(sorted((0.8 * x, 0.99 * x))) for name, x in (values[0], values[-1])}
    (entry,) = lpmdp.generate(tmp_path, model=model, ranges=ranges, workers=1).instances
    expected = cost(model.with_parameters(entry["parameters"]))
    assert entry["cost"] == pytest.approx(expected, rel=1e-7) != cost(model)
    if not model.constraints:
        assert cost(lpmdp.load(tmp_path / entry["file"])) == pytest.approx(expected, rel=1e-9)
