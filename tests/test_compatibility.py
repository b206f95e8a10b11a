"""What users' programs and files rely on. data/interface.json may gain entries, and must never lose one."""

import csv
import inspect
import json
import shutil
from fractions import Fraction
from pathlib import Path

import pytest
from typer.main import get_command

import lpmdp
from lpmdp.cli.main import app
from tests.support import data

STORED = Path(__file__).parent / "data" / "format-1"
JOURNALLED = {
    "backorder.toml": {"products.A.demand_rate": [0.3]},
    "lost-sales.toml": {"base_stock": [3]},
    "fluid.toml": {"grid_states": [2000]},
    "table.csv": {"discount_factor": [0.9]},
}
COMMANDS = [
    "solve backorder-one-product --constraint fill_rate>=0.95",
    "solve lost-sales-a1",
    "solve fluid-one-part",
    "solve maintenance --explain",
    "check backorder-one-product --solver highs",
    "compare lost-sales-best-stock",
    "simulate backorder-one-product --horizon 1000",
    "frontier backorder-one-product fill_rate --at-least 0.9",
    "sensitivity maintenance",
    "export maintenance -o model.lp",
    "report maintenance -o page.html",
    "certify maintenance -o proof.json",
    "verify proof.json",
    "generate -o suite --system backorder --size 1 --load 0.3 --workers 1",
    "score suite --rule fcfs",
    "sweep maintenance --vary discount_factor=0.9 -o out.csv --workers 1",
    "instances",
    "plan admission -o plan.json",
    "evaluate admission --rule plan.json",
    "check admission",
    "solve admission --constraint waiting<=1.7 --deterministic",
]


def keys(value, path=""):
    if isinstance(value, list):
        return {key for item in value for key in keys(item, path)}
    items = value.items() if isinstance(value, dict) else ()
    return {key for name, item in items for key in (path + name, *keys(item, f"{path}{name}."))}


def parameters(function):
    """Positional ones with their place, since callers may rely on it."""
    found = inspect.signature(function).parameters.values()
    return [p.name if p.kind == p.KEYWORD_ONLY else f"{k}:{p.name}" for k, p in enumerate(found)]


def python_interface():
    found = {}
    for name in lpmdp.__all__:
        item = getattr(lpmdp, name)
        if inspect.ismodule(item):
            functions = {own: getattr(item, own) for own in item.__all__ if own.islower()}
            found |= {f"{name}.{own}": parameters(function) for own, function in functions.items()}
        elif hasattr(item, "model_fields"):
            found[name] = [
                field.alias or key for key, field in item.model_fields.items() if not field.exclude
            ]
            constructors = ("from_", "explore", "one_", "external_", "with_", "replace")
            found |= {
                f"{name}.{own}": parameters(getattr(item, own))
                for own in vars(item)
                if own.startswith(constructors)
            }
        elif inspect.isclass(item):
            found[name] = [
                own
                for own in dir(item)
                if own[0] != "_" and own not in {*dir(Exception), "blocks", "charts", "table"}
            ]
        else:
            found[name] = parameters(item)
    return found


def interface(cli):
    flags = {
        name: [flag for p in command.params for flag in p.opts]
        for name, command in get_command(app).commands.items()
    }
    outputs = {line: sorted(keys(cli(*line.split(), "--json").json)) for line in COMMANDS}
    shipped = {"names": [row["name"] for row in cli("instances", "--json").json["instances"]]}
    return {"python": python_interface(), "flags": flags, "json": outputs, "instances": shipped}


def test_nothing_pinned_is_gone_and_nothing_public_is_unpinned(cli):
    present, pinned = interface(cli), data("interface.json")
    for part, entries in pinned.items():
        assert set(present[part]) == set(entries)
        for name, items in entries.items():
            assert set(items) <= set(present[part][name]), f"{part}: {name}"


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("lost-sales.toml", 1565.6347468),
        ("fluid.toml", 5.2114940),
        ("constrained.toml", 12.2840146),
        ("table.csv", 5000 / 3),
    ],
)
def test_stored_instances_open(name, cost):
    assert abs(lpmdp.solve(lpmdp.load(STORED / name), method="pi").cost / cost - 1) < 1e-6


def test_stored_certificates_verify():
    proof = lpmdp.verify(STORED / "queue.certificate.json")
    assert (proof.passed, proof.system_bounds is not None) == (True, True)
    assert abs(proof.optimum - lpmdp.solve(lpmdp.load(STORED / "backorder.toml")).cost) < 1e-12
    assert lpmdp.verify(STORED / "table.certificate.json").optimum == Fraction(3)


@pytest.mark.parametrize(("name", "optimum"), [("total", Fraction(9, 2)), ("stages", Fraction(7, 4))])
def test_stored_certificates_of_format_2_verify(name, optimum):
    assert lpmdp.verify(STORED.parent / "format-2" / f"{name}.certificate.json").optimum == optimum


def test_a_stored_suite_scores_and_its_seed_still_gives_it(tmp_path):
    assert abs(lpmdp.score(STORED / "suite", "fcfs").gaps["001-backorder"]) < 1e-5
    suite = lpmdp.generate(
        tmp_path, systems=["backorder"], loads=[0.3], asymmetries=[2], sizes=[1], workers=1
    )
    new, old = (
        json.loads((folder / "001-backorder.json").read_text()) for folder in (suite.path, STORED / "suite")
    )
    assert new == old


def test_a_stored_suite_of_format_3_keeps_its_constraint_and_restriction(cli):
    (check,) = cli("check", STORED.parent / "format-3" / "suite", "--json").json["checks"]
    assert check["passed"]
    assert check["rows"][-1]["difference"] < 1e-9


@pytest.mark.parametrize("kind", ["optimal", "tuned", "learned"])
def test_stored_plans_run(kind):
    """Each admits up to six jobs, whose reward follows from the birth and death chain."""
    shares = [0.9**jobs * 0.1 / (1 - 0.9**7) for jobs in range(7)]
    reward = 18 * (1 - shares[6]) - sum(jobs * share for jobs, share in enumerate(shares))
    plan = STORED.parent / "plan-1" / f"{kind}.json"
    assert lpmdp.evaluate(lpmdp.load("admission"), plan).cost == pytest.approx(reward)


def test_a_stored_journal_is_resumed(tmp_path):
    shutil.copy(STORED / "sweep.csv.journal", tmp_path)
    for name, vary in JOURNALLED.items():
        result = lpmdp.sweep(lpmdp.load(STORED / name), tmp_path / "sweep.csv", vary=vary, workers=1)
        assert (result.solved, result.reused) == (1, 1), name


def test_a_stored_journal_with_a_rule_is_resumed_to_the_stored_table(tmp_path):
    stored = STORED.parent / "declared-2"
    shutil.copy(stored / "sweep.csv.journal", tmp_path)
    model, path = lpmdp.load("admission"), tmp_path / "sweep.csv"
    assert lpmdp.sweep(model, path, vary={"fee": [20.0]}, rules=["selfish"], workers=1).reused == 1
    (new,), (old,) = (csv.DictReader(own.read_text().splitlines()) for own in (path, stored / "sweep.csv"))
    assert old.items() <= new.items()


def test_a_stored_model_with_a_set_and_a_duration_opens_with_its_data():
    """By Pollaczek and Khinchine, the M/D/1 queue at load 1/2 holds 3/4 of a job."""
    stored = STORED.parent / "declared-2"
    model = lpmdp.load(stored / "shop.toml", data=stored / "shop.csv")
    assert lpmdp.solve(model, method="pi").cost == pytest.approx(0.75, abs=1e-7)


def test_a_sweep_keeps_its_columns(tmp_path):
    model, vary = lpmdp.load(STORED / "backorder.toml"), {"products.A.demand_rate": [0.3, 0.4]}
    new, old = (
        path.read_text().splitlines()
        for path in (
            lpmdp.sweep(model, tmp_path / "new.csv", vary=vary, workers=1).path,
            STORED / "sweep.csv",
        )
    )
    assert new[0].startswith(old[0])
    assert [row[:14] for row in new[1:]] == [row[:14] for row in old[1:]]
