"""Whatever a file holds moves the answer, is named in a note, or is refused."""

import csv
import json
import tomllib
import zipfile
from pathlib import Path

import openpyxl
import pytest

import lpmdp
from lpmdp.base.paths import assign, flatten

RATES = ["name", "demand_rate", "production_rate", "holding_cost", "backorder_cost"]
MACHINE = """state,action,next_state,probability,cost
good,run,good,0.9,0
good,run,worn,0.1,0
worn,run,worn,1,3
worn,repair,good,1,10
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(rows, name="model.csv"):
    with Path(name).open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return name


def workbook(sheets, merged=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        book.worksheets[0].merge_cells(cells)
    book.save("model.xlsx")
    return "model.xlsx"


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Target fill rate", "95%"),
        ("Fill rate target", 0.95),
        ("Fill rate (%)", 95),
        ("Required service level", 0.95),
        ("target", "95 %"),
    ],
)
def test_the_usual_headings_give_a_target(heading, cell):
    model = lpmdp.load(table([[*RATES, heading], ["A", 0.5, 1, 1, 2, cell]]))
    assert model.products[0].fill_rate == pytest.approx(0.95)
    assert not any("not read" in note for note in model.notes())


def test_a_target_that_is_no_share_is_only_named():
    model = lpmdp.load(table([[*RATES, "Target"], ["A", 0.5, 1, 1, 2, 40]]))
    assert (model.products[0].fill_rate, model.notes()) == (None, ["These columns were not read: 'Target'."])


@pytest.mark.parametrize(
    "command",
    [
        "solve",
        "plan --effort 0.01",
        "compare --rule fcfs",
        "simulate --horizon 100",
        "sensitivity",
        "frontier fill_rate --at-least 0.9",
        "check",
        "certify -o proof.json",
        "export -o model.lp",
        "export -o model.drn",
        "sweep --vary products.1.holding_cost=1 -o out.csv --workers 1",
        "generate --vary products.1.holding_cost=1 -o suite --workers 1",
        "solve --set products.1.holding_cost=2 --discount-rate 0.1",
    ],
)
def test_every_command_repeats_the_note(cli, command):
    name, *flags = command.split()
    file = table([[*RATES, "Setup time"], ["A", 0.3, 1, 1, 2, 0.05]])
    assert "not modelled" in cli(name, file, *flags).out


@pytest.mark.parametrize(("merged", "targets"), [("F2:F3", [0.95, 0.95, None]), ("F2:F4", [0.95] * 3)])
def test_a_merged_cell_counts_in_each_of_its_rows(merged, targets):
    rows = [[*RATES, "fill_rate"], ["A", 0.1, 1, 1, 5, 0.95], ["B", 0.1, 1, 1, 5], ["C", 0.1, 1, 1, 5]]
    assert [p.fill_rate for p in lpmdp.load(workbook({"a": rows}, [merged])).products] == targets


def test_merged_labels_titles_and_numbers():
    rows = [["A machine"], *csv.reader(MACHINE.splitlines())]
    assert lpmdp.solve(
        lpmdp.load(workbook({"a": rows}, ["A1:E1", "A3:A4", "B3:B4", "A5:A6"]))
    ).cost == pytest.approx(10 / 11)
    (product,) = lpmdp.load(workbook({"a": [RATES, ["A", 0.1, 1, 4]]}, ["D2:E2"])).products
    assert (product.holding_cost, product.backorder_cost) == (4, 4)


@pytest.mark.parametrize(("asks", "saved"), [(True, 0), (True, 6), (False, 0)])
def test_a_formula_with_a_placeholder_is_refused(asks, saved):
    rows = [["state", "action", "next_state", "probability", "cost"], ["a", "go", "a", 1, "=2*3"]]
    with zipfile.ZipFile(workbook({"a": rows})) as source, zipfile.ZipFile("saved.xlsx", "w") as target:
        for name in source.namelist():
            part = source.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
            part = part.replace(b"<v />", b"<v>%d</v>" % saved)
            target.writestr(name, part if asks else part.replace(b'fullCalcOnLoad="1"', b""))
    if asks and not saved:
        with pytest.raises(lpmdp.InputError, match=r"E2 is a formula that was never calculated \(=2\*3\)"):
            lpmdp.load("saved.xlsx")
    else:
        assert lpmdp.solve(lpmdp.load("saved.xlsx")).cost == saved


def test_a_table_may_state_its_criterion():
    Path("model.csv").write_text(f"A machine\n# discount_factor = 0.5,,,\n# start = worn\n{MACHINE}")
    assert lpmdp.solve(lpmdp.load("model.csv")).cost == pytest.approx(6)
    assert lpmdp.solve(lpmdp.load("model.csv", discount_factor=None)).cost == pytest.approx(10 / 11)
    assert lpmdp.solve(lpmdp.load("commute")).cost == pytest.approx(20.1)


def outcome(path):
    try:
        solution = lpmdp.solve(lpmdp.load(path), method="pi")
    except lpmdp.InputError:
        return "refused"
    return json.dumps([solution.to_dict(), solution.values.array.tolist()], default=str)


SHEETS = {
    "transitions": {
        "a": [
            ["state", "action", "next_state", "probability", "cost"],
            ["a", "go", "b", 1, 2],
            ["b", "go", "a", 1, 3],
        ]
    },
    "wide": {
        "a": [["state", "action", "up", "down", "cost"], ["up", "go", 0.5, 0.5, 2], ["down", "go", 1, 0, 3]]
    },
    "products": {"a": [RATES, ["A", 0.1, 1, 1, 5]]},
    "matrices": {
        "cost": [["state", "run", "fix"], ["up", 1, "-"], ["down", "-", 6]],
        "run": [["from", "up", "down"], ["up", 0.75, 0.25]],
        "fix": [["from", "up", "down"], ["down", 1, 0]],
    },
}


@pytest.mark.parametrize("name", SHEETS)
def test_a_number_put_in_any_cell_shows(name):
    """Each sheet has a margin of one cell above it and to its right."""
    sheets = {title: [[None], *rows] for title, rows in SHEETS[name].items()}
    clean = outcome(workbook(sheets))
    assert clean != "refused"
    for title, rows in sheets.items():
        width = len(rows[1]) + 1
        for i, j in ((i, j) for i in range(len(rows)) for j in range(width)):
            changed = [[*row, *[None] * (width - len(row))] for row in rows]
            changed[i][j] = 0.125
            is_label = name == "matrices" and i == 1 and j in (0, width - 1)
            is_label |= name != "matrices" and (i, j) == (1, width - 1)
            assert is_label or outcome(workbook(sheets | {title: changed})) != clean, (title, i, j)
    assert "'other'" in outcome(workbook(sheets | {"other": [[1]]}))


DECLARED = """
model = "periods"
stages = 2
until = "stock == 3"
end_reward = 4
terminal_cost = 1
parameters = { price = 2, spare = 7, means = [1, 0.5, 9, 9] }
state.stock = { min = 0, max = 3, start = 1 }
decisions = { order = { min = 0, max = "3 - stock" }, colour = [0, 1] }
let.idle = 3
random = { demand = "poisson(means[stage])", weather = "bernoulli(0.5)" }
update.stock = "max(stock + order - demand, 0)"
costs = { buying = "price * order", flood = "5 * (stock > 3)" }
"""


def test_each_number_of_a_declaration_moves_the_answer_or_is_named():
    keys = tomllib.loads(DECLARED)
    solution = lpmdp.solve(lpmdp.Periods(**keys))
    notes = " ".join(solution.notes)
    for name in (
        "parameters.spare",
        "let.idle",
        "random.weather",
        "decisions.colour",
        "costs.flood",
        "means[3]",
    ):
        assert name in notes
    for path, value in flatten(keys):
        if path in ("parameters.price", "parameters.means.1", "end_reward", "terminal_cost", "stages"):
            assert (
                lpmdp.solve(
                    lpmdp.Periods(**assign(keys, {path: 3 if path == "stages" else value * 3 + 20}))
                ).values
                != solution.values
            )


def test_an_event_that_cannot_happen_is_named_unless_its_rate_is_0():
    events = {
        "flip": {"rate": 1, "update": {"x": "1 - x"}},
        "never": {"rate": 1, "when": "x > 1"},
        "off": {"rate": "0 * x"},
    }
    model = lpmdp.Events(state={"x": {"min": 0, "max": 1}}, events=events, costs={"a": "x", "b": "0 * x"})
    assert lpmdp.solve(model).notes == ["events.never cannot happen in any state that can be reached."]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("cost\n", "cost,remark\nx,go,x,1,1,fine\n", "not read: 'remark'"),
        ("cost\n", "cost,output\nx,go,x,1,1,2\n", "line 3: output must be a number"),
        ("cost\n", "cost\ngood,run,good,0,7\n", "cost of 7 is never paid"),
        ("state,", "discount,0.9\nstate,", "Line 1 is above the header"),
        ("cost\n", "cost\nover,stay,over,1,0\n", "already ended"),
    ],
)
def test_what_a_table_of_transitions_drops_is_named(old, new, said):
    Path("model.csv").write_text(MACHINE.replace(old, new, 1))
    assert said in " ".join(lpmdp.load("model.csv").notes())


def test_a_policy_file_names_its_other_columns(cli):
    Path("model.csv").write_text(MACHINE)
    table([["state", "action", "value", "why"], ["good", "run", 1, "ok"], ["worn", "repair", 2, ""]], "p.csv")
    assert cli("evaluate", "model.csv", "--policy", "p.csv", "--json").json["notes"] == [
        "These columns were not read: 'why'."
    ]
