import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import lpmdp
from lpmdp.files.tables import open_table, write_table
from lpmdp.files.workbooks import book

HEADER = ["state", "action", "next_state", "probability", "cost"]
# Sound for 4 steps at 1, then one service at 6: 2 a step.
TABLE = [
    HEADER,
    ["sound", "run", "sound", 0.75, 1],
    ["sound", "run", "leaky", 0.25, 1],
    ["leaky", "run", "leaky", 1, 5],
    ["leaky", "service", "sound", 1, 6],
]
TOP = [None, "sound", "leaky"]
MATRICES = {
    "run": [TOP, ["sound", 0.75, 0.25], ["leaky", 0, 1]],
    "service": [TOP, ["sound", 1, 0], ["leaky", 1, 0]],
    "cost": [[None, "run", "service"], ["sound", 1, 6], ["leaky", 5, 6]],
}
PRODUCTS = [["Product", "Demand rate", "Production rate", "Holding cost", "Backorder cost"]]
PRODUCTS += [[1, 0.4, 1, 1, 50], [2, 0.4, 1, 1, 5]]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(sheets, name="model.xlsx", hidden=()):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for title, rows in sheets.items():
        if rows is not None:
            sheet = workbook.create_sheet(title)
            sheet.sheet_state = "hidden" if title in hidden else "visible"
            for row in rows:
                sheet.append(row)
    workbook.save(name)
    return name


def rewrite(name, old, new):
    with zipfile.ZipFile(name) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    assert any(old in text for text in members.values())
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, text in members.items():
            archive.writestr(member, text.replace(old, new))
    return name


def solved(name, **keys):
    return lpmdp.solve(lpmdp.load(name, **keys), method="pi")


def changed(rows, row, column, value):
    rows = [list(cells) for cells in rows]
    rows[row][column] = value
    return rows


def padded(rows):
    return [["Pump 7"], [], *([None, *row] for row in rows[:2]), [], *([None, *row] for row in rows[2:])]


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": TABLE},
        {"notes": [["About the cost and the state"]], "data": padded(TABLE)},
        {"data": [["From", " Action", "To", "Prob", "COST"], *TABLE[1:]]},
        {"data": [["s", "a", "s'", "p", "c"], *TABLE[1:]], "notes": [["none"]]},
        {"data": changed(changed(TABLE, 1, 3, "3/4"), 2, 3, "0,25")},
        {"data": [*TABLE[:2], [*TABLE[2], None, "a remark", "=A1"], *TABLE[3:]]},
        MATRICES,
        {name: padded(rows) for name, rows in MATRICES.items()},
        MATRICES
        | {"run": [["from", "Leaky", "SOUND", "Sum"], ["leaky", 1, None, 1], ["sound", "25%", 0.75, 1]]},
        MATRICES | {"run": [["leaky", "sound", "state"], [0.25, 0.75, "sound"], [1, 0, "leaky"]]},
        MATRICES | {"run": None, "P(Run)": [*MATRICES["run"], ["Total", 0.75, 1.25], ["Source: the log"]]},
        MATRICES | {"cost": None, "Costs 2025": [TOP, ["run", 1, 5], ["service", 6, 6]]},
        MATRICES | {"cost": changed(MATRICES["cost"], 1, 2, None), "service": [TOP, ["leaky", 1]]},
    ],
)
def test_layouts(sheets):
    solution = solved(save(sheets))
    assert abs(solution.cost - 2) < 1e-12
    assert dict(solution.policy) == {"sound": "run", "leaky": "service"}


def test_random_matrices_in_any_order_agree_with_arrays():
    random = np.random.default_rng(1)
    for _ in range(5):
        chances, rewards = random.dirichlet(np.ones(4), (3, 4)), random.normal(size=(4, 3))
        sheets = {"rewards": [[None, 0, 1, 2], *([s, *rewards[s].tolist()] for s in range(4))]}
        for action in range(3):
            down, across = random.permutation(4).tolist(), random.permutation(4).tolist()
            sheets[str(action)] = [
                [None, *across],
                *([s, *chances[action, s, across].tolist()] for s in down),
            ]
        expected = lpmdp.solve(lpmdp.MDP.from_mdptoolbox(chances, rewards, discount_factor=0.9), method="pi")
        assert abs(solved(save(sheets), discount_factor=0.9).cost - expected.cost) < 1e-10


def test_what_the_other_sheets_mean():
    ruled_out = MATRICES | {"cost": changed(MATRICES["cost"], 2, 2, "-")}
    assert abs(solved(save(ruled_out)).cost - 5) < 1e-12
    ends = MATRICES | {"cost": [MATRICES["cost"][0], ["sound", 1, "n/a"], ["leaky", "-", "-"]]}
    assert abs(solved(save(ends), total=True).cost - 4) < 1e-12

    def by_pair(run, service):
        return [MATRICES["cost"][0], ["sound", run, service], ["leaky", run, service]]

    solution = solved(save(MATRICES | {"Output": by_pair(1, 0), "About": [["A pump"]]}))
    assert abs(solution.measures["output"] - 0.8) < 1e-12
    assert "These sheets were not read: 'About'." in solution.notes
    # A cycle costs 10 and lasts 4 * 2 + 0.5.
    assert abs(solved(save(MATRICES | {"durations": by_pair(2, 0.5)})).cost - 10 / 8.5) < 1e-12


def test_matrices_of_rates():
    sheets = {
        "cost rate": [[None, "run"], ["sound", 1], ["leaky", 5]],
        "run": [TOP, ["sound", -1, 1], ["leaky", 3, None]],
    }
    assert abs(solved(save(sheets)).cost - (3 * 1 + 5) / 4) < 1e-12
    with pytest.raises(lpmdp.InputError, match="row 2: the rates sum to 1, but the diagonal is -2"):
        lpmdp.load(save(sheets | {"run": changed(sheets["run"], 1, 1, -2)}))


def test_a_stored_number_has_a_decimal_point_whatever_the_text_has():
    rows = changed(changed(changed(PRODUCTS, 1, 1, "0,4"), 1, 3, 1.125), 2, 3, "1.125")
    assert [p.holding_cost for p in lpmdp.load(save({"a": rows})).products] == [1.125, 1125]


def test_choosing_a_sheet():
    name = save({"plant": padded(PRODUCTS), "pump": TABLE})
    with pytest.raises(lpmdp.InputError, match=r"'plant', 'pump' could each be meant.*--sheet"):
        lpmdp.load(name)
    with pytest.raises(lpmdp.InputError, match=r"no sheet 'pumps'\. Did you mean 'pump'"):
        lpmdp.load(name, sheet="pumps")
    assert lpmdp.load(name, sheet="Plant") == lpmdp.load("backorder-2")
    assert lpmdp.load(save({"a": PRODUCTS, "b": TABLE}, "misnamed.csv", hidden="b")) == lpmdp.load(
        "backorder-2"
    )


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"a": changed(TABLE, 1, 3, 0.65)}, "sheet 'a': row 2: state 'sound'.*sum to 0.9"),
        ({"a": changed(TABLE, 2, 3, datetime.date(2025, 1, 4))}, "row 3: probability .* a date"),
        ({"a": changed(TABLE, 2, 4, "=1+1")}, "cell E3 is a formula that was never calculated"),
        ({"a": changed(TABLE, 2, 1, "#N/A")}, "cell B3 holds the error #N/A"),
        ({"a": [HEADER, [None, None, None, "%", "EUR"], *TABLE[1:]]}, "row 2 looks like a row of units"),
        ({"a": changed(TABLE, 2, 0, None)}, "row 3: state is empty"),
        ({"a": []}, "Every visible sheet is empty"),
        (MATRICES | {"cost": None}, "No model was found on 'run', 'service'.*a sheet called cost"),
        (MATRICES | {"service": None}, "'service' has no sheet"),
        (MATRICES | {"replace": MATRICES["service"]}, "'replace' has the states on both sides"),
        (MATRICES | {"cost": changed(MATRICES["cost"], 2, 2, None)}, "'leaky' has transitions, but its cell"),
        (MATRICES | {"run": MATRICES["run"][:2]}, "sheet 'run': The state 'leaky' has no transitions"),
        (MATRICES | {"run": changed(MATRICES["run"], 0, 2, "leeky")}, "Did you mean 'leaky'"),
        (MATRICES | {"run": changed(MATRICES["run"], 0, 2, None)}, "A column of numbers has no label"),
        (MATRICES | {"run": changed(MATRICES["run"], 2, 0, "sound")}, "'sound' appears twice"),
        (MATRICES | {"run": changed(MATRICES["run"], 0, 0, "to \\ from")}, "Transpose"),
        (MATRICES | {"run": changed(MATRICES["run"], 2, 1, "=0")}, "cell B3 is a formula"),
        (MATRICES | {"run": [[0.75, 0.25], [0, 1]]}, "No row has the states along the top"),
    ],
)
def test_faults_are_named(sheets, message):
    with pytest.raises(lpmdp.InputError, match=f"^model.xlsx: .*{message}"):
        lpmdp.load(save(sheets))


def test_a_formula_counts_as_its_saved_value():
    name = save({"a": padded(changed(TABLE, 2, 3, "=1-0.75"))})
    assert abs(solved(rewrite(name, b"0.75</f><v />", b"0.75</f><v>0.25</v>")).cost - 2) < 1e-12


def test_a_wrong_stated_range_loses_no_row():
    assert abs(solved(rewrite(save({"a": TABLE}), b"A1:E5", b"A1:E4")).cost - 2) < 1e-12


def test_a_stray_cell_far_away_takes_no_memory():
    workbook = openpyxl.load_workbook(save({"a": TABLE}))
    workbook["a"]["XFD100000"] = "stray"
    workbook.save("model.xlsx")
    assert abs(solved("model.xlsx").cost - 2) < 1e-12


def test_the_unpacked_size_is_refused_before_the_workbook_is_opened(monkeypatch):
    name = rewrite(save({"a": TABLE}), b"<sheetData>", b"<sheetData>" + b" " * 200_000)
    monkeypatch.setattr(book, "UNPACKED_LIMIT", 100_000)
    monkeypatch.setattr(openpyxl, "load_workbook", lambda *_, **__: pytest.fail("It was opened."))
    with pytest.raises(lpmdp.InputError, match=r"unpacks to 2\d\d,\d{3} bytes; the limit is 100,000"):
        lpmdp.load(name)


def test_a_damaged_workbook():
    with pytest.raises(lpmdp.InputError, match="damaged"):
        lpmdp.load(rewrite(save({"a": TABLE}), b"</sheetData>", b"</sheet>"))
    Path("model.xlsx").write_bytes(Path("model.xlsx").read_bytes()[:2000])
    with pytest.raises(lpmdp.InputError, match="damaged"):
        lpmdp.load("model.xlsx")


@pytest.mark.parametrize("name", ["table.csv", "table.xlsx"])
def test_what_is_written_is_read_back(name):
    labels = ["=1+1", "'=A1", "@x", "-3", "#N/A", "007", 'é, "b"']
    numbers = [0.1 + 0.2, np.float64(1 / 3), np.int64(7), -1e-300, np.inf, 2, 1e22]
    write_table(name, ["label", "=number"], zip(labels, numbers, strict=True))
    with open_table(name, ["label", "=number"]) as sheet:
        rows = [(sheet.label(text), float(number)) for _, (text, number) in sheet.rows()]
    assert rows == list(zip(labels, numbers, strict=True))


def test_a_written_workbook_holds_no_formula():
    write_table("table.xlsx", ["=a", "b"], [["=1+1", 2.5], ["#N/A", None]])
    cells = [(c.value, c.data_type) for row in openpyxl.load_workbook("table.xlsx").active for c in row]
    assert cells[:5] == [("=a", "s"), ("b", "s"), ("=1+1", "s"), (2.5, "n"), ("#N/A", "s")]


def test_what_a_workbook_cannot_hold_leaves_no_file(monkeypatch):
    monkeypatch.setattr(book, "ROW_LIMIT", 2)
    for name, rows in (("a.xlsx", [["\x07"]]), ("a.xlsx", [[1], [2]]), ("a.xls", [[1]])):
        with pytest.raises(lpmdp.InputError, match=r"\.csv"):
            write_table(name, ["a"], rows)
    assert not list(Path().iterdir())


def test_a_sweep_from_a_workbook_to_a_workbook(cli):
    cases = [["name", "products.1.demand_rate"], ["half", 0.5]]
    save({"plant": [PRODUCTS[0], ["A", 0.1, 1, 1, 9]], "cases": padded(cases)})
    flags = ["--table", "model.xlsx", "-o", "out.xlsx", "--workers", 1]
    assert cli("sweep", "model.xlsx", *flags, "--plot", "out.svg").status == 0
    header, row = openpyxl.load_workbook("out.xlsx").active.values
    # M/M/1 at load 1/2 with base stock 3: a mean backlog of 1/8, and 3 - 1 + 1/8 in stock.
    assert abs(row[header.index("cost")] - (9 / 8 + 17 / 8)) < 1e-7
    assert cli("sweep", "backorder-one-product", *flags, "--sheet", "cases").status == 0
    assert "no sheet 'other'" in cli("sweep", "model.xlsx", *flags, "--table-sheet", "other").err


def test_an_exported_workbook_is_read_back():
    lpmdp.export(lpmdp.load(save(MATRICES)), "table.xlsx")
    assert abs(solved("table.xlsx").cost - 2) < 1e-12
