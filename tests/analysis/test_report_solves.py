from collections import Counter

import pytest

import lpmdp
from lpmdp.analysis.report import sections_for
from lpmdp.solving import methods


@pytest.mark.parametrize("name", ["maintenance", "backorder-one-product"])
def test_a_report_runs_each_method_once(monkeypatch, name):
    runs, solve = Counter(), methods._unconstrained

    def counted(mdp, settings, witness):
        runs[settings.method] += 1
        return solve(mdp, settings, witness)

    monkeypatch.setattr(methods, "_unconstrained", counted)
    solution, sections = sections_for(lpmdp.load(name), None)
    assert (solution.method, runs["lp"], max(runs.values())) == ("lp", 1, 1)
    assert not any(section.failed for section in sections)
