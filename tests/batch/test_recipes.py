import csv
import json
from hashlib import sha256
from pathlib import Path

import highspy
import pytest

import lpmdp
from lpmdp.batch import recipes
from lpmdp.batch.manifests import members
from lpmdp.batch.random_tables import STRUCTURES, RandomTable
from lpmdp.mdp.chain import end_components


def naor(arrival, fee):
    """The best reward rate of a queue that admits up to a level, with service and waiting cost 1."""

    def reward(level):
        weights = [arrival**jobs for jobs in range(level + 1)]
        return (arrival * fee * sum(weights[:-1]) - sum(k * w for k, w in enumerate(weights))) / sum(weights)

    return max(map(reward, range(40)))


def test_the_answer_key_of_variants_is_right_and_the_suite_checks(cli):
    ranges = ("--vary", "fee=10:30", "--vary", "arrival=0.5:1.5")
    assert cli("generate", "admission", *ranges, "--count", 2, "-o", "class", "--workers", 1).status == 0
    with Path("class/answers.csv").open(newline="") as file:
        answers = list(csv.DictReader(file))
    assert len({row["cost"] for row in answers}) == 2
    for row in answers:
        assert abs(float(row["cost"]) / naor(float(row["arrival"]), float(row["fee"])) - 1) < 1e-8
        assert lpmdp.load(f"class/{row['name']}.json").to_dict()["parameters"]["fee"] == float(row["fee"])
        assert Path(f"class/{row['name']}.policy.csv").read_text().startswith("jobs,door")
    assert min(lpmdp.score("class", "selfish").gaps.values()) > 0


def test_variants_are_seeded_different_and_valid():
    def drawn(count, seed=0, **more):
        ranges = {"base_stock": (2, 5), "orders.arrival_rate": (0.1, 0.9)} | more
        found = recipes.variants(lpmdp.load("lost-sales-a1").discounted(0), {}, ranges, count, seed)
        return [tuple(recipe.head["parameters"].values()) for recipe in found]

    many = drawn(60)
    assert (len(set(many)), many[:5]) == (60, drawn(5))
    assert many[:5] != drawn(5, seed=1)
    assert {stock for stock, _ in many} == {2, 3, 4, 5}
    assert max(rate for _, rate in many) < 0.55  # Faster orders would overload the machine.


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("seed", range(3))
def test_a_random_table_has_its_structure(tmp_path, structure, seed):
    (path := tmp_path / "table.csv").write_text(RandomTable(structure, 41, 2, 2 + seed).text(seed, 0))
    mdp = lpmdp.load(path).finite
    assert (mdp.size, len(mdp.cost)) == (41, 82)
    if structure == "multichain":
        assert end_components(mdp).max() >= 2
    else:
        assert (end_components(mdp) == 0).all()


def test_a_seed_gives_the_same_table_and_variant_in_every_release():
    text = "".join(RandomTable(structure, 9, 2, 3).text(1, 0) for structure in STRUCTURES)
    assert sha256(text.encode()).hexdigest()[:12] == "c6bbdaaea181"
    (variant,) = recipes.variants(lpmdp.load("admission"), {}, {"fee": (10, 30)}, 1, 0)
    assert variant.head["parameters"] == {"fee": 23.0}


@pytest.mark.parametrize("discount_factor", [None, 0.9])
def test_every_exported_form_has_the_objective_in_the_manifest(tmp_path, discount_factor):
    options = {"sizes": [12], "discount_factor": discount_factor, "exports": ["mps", "csv"], "forms": ["all"]}
    lpmdp.generate(tmp_path, structures=["banded", "multichain"], workers=1, **options)
    for member, count in zip(members(tmp_path), (3 if discount_factor else 4, 3), strict=True):
        assert abs(lpmdp.solve(member.load(), method="lp").cost / member.entry["cost"] - 1) < 1e-7
        assert len(member.entry["objectives"]) == count
        for name, objective in member.entry["objectives"].items():
            highs = highspy.Highs()
            highs.readModel(str(tmp_path / name))
            highs.run()
            assert abs(highs.getObjectiveValue() / objective - 1) < 1e-7


def test_check_takes_a_suite_and_finds_a_wrong_cost_in_it(cli):
    cli("generate", "--system", "table", "--size", 10, "--count", 2, "-o", "suite", "--workers", 1)
    assert "All 2 instances passed" in cli("check", "suite").out
    assert cli("check", "suite", "--total").status == 2
    manifest = json.loads(Path("suite/manifest.json").read_text())
    manifest["instances"][1]["cost"] *= 1.0001
    Path("suite/manifest.json").write_text(json.dumps(manifest))
    outcome = cli("check", "suite")
    assert (outcome.status, "FAILED: suite/002-table." in outcome.out) == (1, True)
    assert "outside the certificate's bounds" in outcome.out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("admission", "would not differ"),
        ("admission --vary fees=1:2", "no parameter 'fees'"),
        ("admission --vary fee=3:1", "a low and a higher"),
        ("admission --vary fee=a:b", "LOW:HIGH"),
        ("admission --vary fee=1:2 --load 0.5", "takes no load"),
        ("lost-sales-a1 --vary base_stock=2:4 --count 4", "only 3 different"),
        ("backorder-1 --vary products.1.demand_rate=5:6", "accepts none"),
        ("maintenance --vary cost[1,sell]=1:2", "no entry 'cost[1,sell]'"),
        ("maintenance --vary fee=1:2", "no parameter 'fee'"),
        ("--vary fee=1:2", "Give an instance"),
        ("--system table --system fluid", "takes no other system"),
        ("--system table --size 1e9", "at most"),
        ("--system table --actions 0", "actions must be"),
        ("--structure ring", "Unknown structure"),
        ("--system fluid --actions 2", "takes no actions"),
        ("--form dual", "Export mps or lp"),
        ("--total", "needs an INSTANCE"),
    ],
)
def test_a_suite_that_cannot_be_made_is_refused_before_its_folder_is(cli, arguments, cause):
    outcome = cli("generate", *arguments.split(), "-o", "suite")
    assert (outcome.status, cause in outcome.err, Path("suite").exists()) == (2, True, False), outcome.err
