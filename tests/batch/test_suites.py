import json
from pathlib import Path

import highspy
import pytest

import lpmdp
from lpmdp.batch import suites
from lpmdp.batch.manifests import members
from lpmdp.solving import solve as solving
from lpmdp.solving.refine import settle

OPTIONS = {
    "loads": [0.3],
    "asymmetries": [4],
    "sizes": [1],
    "seed": 5,
    "exports": ["mps", "drn", "npz"],
    "workers": 1,
}


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.suffix == ".json"}


@pytest.fixture(scope="module")
def suite(tmp_path_factory):
    return lpmdp.generate(tmp_path_factory.mktemp("suite"), systems=["backorder", "lost-sales"], **OPTIONS)


def test_highs_finds_the_certified_optimum_in_the_exported_file(suite):
    assert len(suite.instances) == 2
    for entry in suite.instances:
        proof, highs = lpmdp.verify(suite.path / f"{entry['name']}.certificate.json"), highspy.Highs()
        highs.setOptionValue("primal_feasibility_tolerance", 1e-10)
        highs.readModel(str(suite.path / f"{entry['name']}.mps"))
        highs.run()
        assert abs(highs.getObjectiveValue() / proof.bounds[0] - 1) < 1e-7
        assert proof.system_bounds[0] - 1e-7 <= entry["cost"] <= proof.system_bounds[1] + 1e-7


def test_a_seed_gives_the_same_suite_and_resuming_redoes_only_what_is_damaged(suite, tmp_path):
    again = lpmdp.generate(tmp_path, systems=["backorder", "lost-sales"], **OPTIONS)
    assert contents(again.path) == contents(suite.path)
    (tmp_path / "001-backorder.json").write_text("{}")
    with pytest.raises(lpmdp.InputError, match="checksum"):
        lpmdp.score(tmp_path, "fcfs")
    untouched = (tmp_path / "002-lost-sales.json").stat().st_ino
    lpmdp.generate(tmp_path, systems=["backorder", "lost-sales"], **OPTIONS)
    assert contents(tmp_path) == contents(suite.path)
    assert (tmp_path / "002-lost-sales.json").stat().st_ino == untouched
    other = lpmdp.generate(tmp_path, systems=["backorder", "lost-sales"], **OPTIONS | {"seed": 6})
    assert other.instances[0]["cost"] != suite.instances[0]["cost"]


def test_an_instance_is_truncated_once_for_its_cost_and_its_certificate(tmp_path, monkeypatch):
    settled = []
    monkeypatch.setattr(solving, "settle", lambda *arguments: settled.append(1) or settle(*arguments))
    (entry,) = lpmdp.generate(tmp_path, systems=["backorder"], **OPTIONS | {"exports": []}).instances
    assert (entry["basis"], len(settled)) == ("certified", 1)


def test_a_failed_instance_is_recorded(cli, monkeypatch):
    monkeypatch.setattr(suites, "certificate_for", lambda model, truncation: 1 / 0)
    outcome = cli("generate", "-o", "suite", "--size", 1, "--load", 0.5, "--asymmetry", 2, "--workers", 1)
    entries = json.loads(Path("suite/manifest.json").read_text())["instances"]
    assert outcome.status == 1
    assert [(entry["status"], entry.get("basis")) for entry in entries] == [("failed", None)] * 2 + [
        ("ok", "estimate")
    ]
    Path("manifest.json").write_text('{"name": "another project"}')
    assert "holds other files" in cli("generate", "-o", ".").err


def test_the_standard_suite_is_proved_and_scores_rules(cli):
    certified = [member for member in members("standard") if member.entry["basis"] == "certified"]
    assert len(certified) >= 8
    for member in certified:
        lower, upper = lpmdp.verify(member.certificate).system_bounds
        assert lower * (1 - 1e-8) <= member.entry["cost"] <= upper * (1 + 1e-8) <= lower * (1 + 1e-6)

    def hold_two(model):
        return lambda x: "1" if x[0] < 2 else "2" if x[1] < 2 else "idle"

    own, tuned = (
        lpmdp.score("standard", hold_two, system="backorder").gaps,
        cli("score", "standard", "--rule", "static-priority", "--json").json,
    )
    assert [row["instance"] for row in tuned["instances"]] == list(own)
    assert tuned["mean_gap"] < sum(own.values()) / len(own)
    assert min(own.values()) > -1e-6
