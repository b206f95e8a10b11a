"""The hidden variables of a duration: a legend where they must show, and none of them in an error."""

import pytest

import lpmdp
from lpmdp.files.exports import write_export

LEGEND = "A state lists jobs, under_way, (count)."


def queue(**changes):
    return lpmdp.Events(
        state={"jobs": {"min": 0, "max": 2}},
        events={
            "arrive": {"rate": 0.5, "when": "jobs < 2", "update": {"jobs": "jobs + 1"}},
            "serve": {"when": "jobs > 0", "duration": "fixed(1)", "update": {"jobs": "jobs - 1"}},
        },
        costs={"waiting": "jobs"},
        **changes,
    )


def test_the_written_out_lp_has_a_legend():
    assert str(lpmdp.explain(lpmdp.solve(queue()))).count(LEGEND) == 1


@pytest.mark.parametrize("kind", ["lp", "csv", "npz"])
def test_an_export_has_a_legend(kind, tmp_path):
    path = tmp_path / f"queue.{kind}"
    assert any(note.startswith(LEGEND) for note in write_export(queue(), path, None, None).notes)
    assert kind != "lp" or LEGEND in path.read_text(encoding="utf-8")


def test_an_error_names_a_state_by_the_declared_variables():
    with pytest.raises(lpmdp.InputError, match=r"state \(\d,\)"):
        lpmdp.solve(queue(until="jobs > 2"))
