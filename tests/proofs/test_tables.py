import json
from fractions import Fraction

import pytest

import lpmdp

HEAD = ("state", "action", "next_state", "probability")
THIRDS = [*(("a", 0, j, 0.333333, 3) for j in "abc"), ("b", 0, "a", 1, 1), ("c", 0, "a", 1, 0)]
INSTANT = [("a", 0, "b", 1, 0, 2, 9), ("a", 1, "a", 1, 1, 0, 5), ("b", 0, "a", 1, 0.3, 0, -1.1)]


def thirds():
    return lpmdp.MDP.from_transitions(THIRDS)


def instant():
    return lpmdp.MDP.from_transitions(INSTANT, (*HEAD, "duration", "cost", "cost_rate"))


def walk():
    return lpmdp.MDP.from_transitions([("a", 0, "a", 0.5, 1), ("a", 0, "end", 0.5, 1)], total=True)


def test_rounded_probabilities_are_quoted_as_written_and_rescaled_exactly(prove, tmp_path):
    # The shares of a, b and c are 3/5, 1/5 and 1/5.
    assert prove(thirds()).optimum == 2
    assert "333333/1000000" in (tmp_path / "proof.json").read_text()
    assert "divided by their sum" in lpmdp.verify(tmp_path / "proof.json").notes[0]
    counts = [("a", 0, "a", 6, 0), ("a", 0, "b", 1, 1), ("b", 0, "a", 5, 0)]
    assert prove(lpmdp.MDP.from_transitions(counts, rescale=True)).optimum == Fraction(1, 8)


def test_a_decision_that_takes_no_time(prove):
    assert prove(instant().replace(start="b")).optimum == 5
    dearer = [(*row[:-1], 6) if row[1] == 1 else row for row in INSTANT]
    model = lpmdp.MDP.from_transitions(dearer, (*HEAD, "duration", "cost", "cost_rate"))
    assert prove(model).optimum == (2 - Fraction(33, 100)) / Fraction(3, 10)


def test_endings_under_a_discount_from_a_chosen_start(prove):
    rows = [
        ("x", 0, "a", 1, 7, 0),
        ("a", 0, "a", 0.5, 1, 1),
        ("a", 0, "b", 0.5, 1, 0),
        ("b", 0, "c", 1, 4, 0),
    ]
    model = lpmdp.MDP.from_transitions(rows, (*HEAD, "cost", "done"), discount_factor=0.9, start="a")
    assert prove(model).optimum == 1 + Fraction(9, 20) * 4


def altered(model, path, change):
    lpmdp.certify(model, path)
    certificate = json.loads(path.read_text())
    change(certificate["instance"])
    path.write_text(json.dumps(certificate))
    return path


def stop_time(instance):
    instance["rows"][-1][instance["columns"].index("duration")] = "0"


@pytest.mark.parametrize(
    ("model", "change", "cause"),
    [
        (thirds, lambda instance: instance.pop("rescale"), "do not sum to 1"),
        (instant, lambda instance: instance.pop("leads"), "duration is not positive"),
        (instant, stop_time, "duration is not positive"),
        (walk, lambda instance: instance["rows"].pop(), "has no rows"),
    ],
)
def test_an_altered_table_fails(tmp_path, model, change, cause):
    proof = lpmdp.verify(altered(model(), tmp_path / "proof.json", change))
    assert not proof.passed
    assert cause in proof.notes[0]


@pytest.mark.parametrize(
    "keys",
    [{"total": False}, {"discount_factor": 0.5}, {"stages": 2}, {"terminal": [0, 1]}, {"leads": [0, 0]}],
    ids=str,
)
def test_keys_that_contradict_a_total_are_refused(tmp_path, keys):
    with pytest.raises(lpmdp.InputError, match="not a readable certificate"):
        lpmdp.verify(altered(walk(), tmp_path / "proof.json", lambda instance: instance.update(keys)))


def test_format_2_is_written_only_where_it_is_needed(tmp_path):
    for model, version in ((lpmdp.load("maintenance"), 1), (thirds(), 2), (instant(), 2), (walk(), 2)):
        lpmdp.certify(model, path := tmp_path / "proof.json")
        assert json.loads(path.read_text())["certificate"] == version
