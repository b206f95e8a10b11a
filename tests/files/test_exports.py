import csv
import re
import shutil
import subprocess

import highspy
import numpy as np
import pytest
from scipy.sparse import csr_array

import lpmdp
from lpmdp.files.exports import write_export
from lpmdp.files.text import replacing
from tests.support import backorder, lost_sales

NASTY = ["=1+1", "end\nsubject to", "a b", "a_b", "é: x >= 2", "'@home"]
MODELS = {
    "labels": lpmdp.MDP.from_transitions(
        (s, a, NASTY[(k + j + 1) % 6], 1, k * j + 1)
        for k, s in enumerate(NASTY)
        for j, a in enumerate(["-x", *NASTY[:2]])
    ),
    "rewards": lpmdp.load("puterman-multichain"),
    "discounted": lpmdp.load("maintenance").replace(discount_factor=0.9),
    "backorder": backorder((0.3, 1, 1, 9), (0.6, 2, 1, 5), lower=[-5, -6], upper=[3, 3]),
    "lost sales": lost_sales(base_stock=3, truncation={"orders": 5}, discount_rate=0.1),
}


def read_by_highs(path):
    highs = highspy.Highs()
    highs.readModel(str(path))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


def output_of(program, *arguments):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    return subprocess.run([program, *map(str, arguments)], capture_output=True, text=True, check=True).stdout


def read_by_cbc(path):
    return float(re.search(r"Optimal - objective value (\S+)", output_of("cbc", path, "solve"))[1])


def read_by_glpk(path):
    report = path.with_suffix(".txt")
    output_of("glpsol", "--lp" if path.suffix == ".lp" else "--freemps", path, "-o", report)
    return float(re.search(r"OPTIMAL\s+Objective: +\S+ = (\S+)", report.read_text())[1])


@pytest.mark.parametrize("reader", [read_by_highs, read_by_cbc, read_by_glpk])
@pytest.mark.parametrize("kind", ["lp", "mps"])
@pytest.mark.parametrize(
    ("name", "form"), [*((name, "textbook") for name in MODELS), ("rewards", "dual"), ("labels", "dual")]
)
def test_every_reader_finds_the_optimum_in_an_exported_lp(tmp_path, name, form, kind, reader):
    exported = write_export(MODELS[name], path := tmp_path / f"model.{kind}", form, None)
    negated = kind == "mps" and (name == "rewards") != (form == "dual")
    assert ("negate" in str(exported.notes)) == negated == ("negate its optimum" in path.read_text())
    truth = lpmdp.solve(MODELS[name], method="pi").cost
    assert abs(reader(path) / (-truth if negated else truth) - 1) < (
        1e-6 if reader is read_by_highs else 1e-4
    )


@pytest.mark.parametrize("form", ["all-states", "textbook", "dual", "multichain"])
@pytest.mark.parametrize("name", [*MODELS, "total"])
def test_an_export_states_the_objective_that_a_reader_finds(tmp_path, name, form):
    model = MODELS.get(name) or lpmdp.load("commute", total=True)
    if (form, name == "rewards") == ("all-states", True) or (
        form == "multichain" and not model.criterion.has_gain
    ):
        with pytest.raises(lpmdp.InputError, match="form"):
            write_export(model, tmp_path / "model.mps", form, None)
        return
    objective = write_export(model, path := tmp_path / "model.mps", form, None).objective
    assert abs(read_by_highs(path) / objective - 1) < 1e-7
    assert path.read_text().startswith(f"* The optimal objective is {objective:.12g}.")


def test_a_discounted_dual_says_that_its_objective_is_not_the_cost(cli):
    out = cli("export", "lost-sales-a1", "--form", "dual", "-o", "dual.lp").out
    assert "objective is 7005041.06" in out
    assert "not the optimal cost, which is 1565.6347" in out


@pytest.mark.parametrize("reader", [read_by_highs, read_by_cbc])
def test_scaling_shows_the_tail_of_a_queue_to_a_reader(tmp_path, monkeypatch, reader):
    def error():
        lpmdp.export(model, tmp_path / "queue.mps")
        return abs(reader(tmp_path / "queue.mps") / truth - 1)

    model = backorder((0.3, 1, 1, 9), (0.2, 1, 1, 5), lower=[-25, -25], upper=[3, 3])
    truth = lpmdp.solve(model, method="pi").cost
    scaled = error()
    monkeypatch.setattr("lpmdp.files.programs.GREATEST_SCALE", 1)
    assert scaled < 1e-6 < error()


def test_an_export_says_what_its_reader_cannot_do(cli):
    assert "QuantEcon cannot solve" in cli("export", "maintenance", "-o", "m.npz").out
    assert cli("export", "maintenance", "-o", "m.npz", "--discount-factor", 0.9, "--json").json["notes"] == []


@pytest.mark.parametrize("name", MODELS)
def test_tables_and_arrays_come_back_whole(tmp_path, name):
    model, solution = MODELS[name], lpmdp.solve(MODELS[name], method="pi")
    lpmdp.export(model, tmp_path / "model.csv")
    table = lpmdp.load(tmp_path / "model.csv").discounted(
        model.discount_rate, getattr(model, "discount_factor", None)
    )
    again = lpmdp.solve(table, method="pi")
    assert abs(again.cost - solution.cost) < 1e-10
    assert set(again.policy) == set(map(str, solution.policy))
    with (tmp_path / "model.csv").open(newline="", encoding="utf-8") as file:
        assert not any(cell[0] in "=@" or cell == "-x" for row in csv.reader(file) for cell in row)

    lpmdp.export(model, tmp_path / "model.npz")
    saved = dict(np.load(tmp_path / "model.npz"))
    matrix = csr_array((saved["data"], saved["indices"], saved["indptr"]))
    options = {key: saved[key] for key in ("state_indices", "action_indices")}
    arrays = lpmdp.MDP.from_quantecon(
        saved["rewards"], matrix, **options, discount_factor=float(saved["discount_factor"])
    )
    found = lpmdp.solve(arrays, method="pi")
    assert abs(abs((found.gains or found.values)[int(saved["start"])]) - solution.cost) < 1e-9


def test_the_command_never_overwrites_its_input(cli):
    assert cli("export", "maintenance", "-o", "m.csv").status == 0
    assert (
        cli("export", "m.csv", "-o", "m.csv").status == cli("solve", "m.csv", "--policy", "m.csv").status == 2
    )
    assert abs(cli("solve", "m.csv", "--json").json["cost"] - 5000 / 3) < 1e-9


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail():
        with replacing(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    (path := tmp_path / "kept.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
