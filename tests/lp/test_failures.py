"""What happens when the LP solver fails, runs out of time, or is interrupted."""

import signal
import subprocess
import sys
from pathlib import Path

import highspy
import pytest

import lpmdp
from lpmdp import progress
from lpmdp.lp import highs
from lpmdp.solving.methods import Settings, optimise
from lpmdp.solving.solve import truncate
from lpmdp.truncation.base import Goal

MAINTENANCE = lpmdp.load("maintenance")
CONSTRAINED = MAINTENANCE.replace(constraints=[{"measure": "cost", "at_least": 1800}])


def test_a_model_on_which_hipo_cycles():
    solution = lpmdp.solve(lpmdp.load(Path(__file__).parents[1] / "data" / "hipo-cycles.csv"))
    assert solution.method == "lp"
    assert abs(solution.cost - 1) < 1e-8


def test_durations_a_million_to_one():
    rows = [("s0", f"a{k}", "s1", 1, *row) for k, row in enumerate([(400, 1), (0.009, 0), (1e4, 1)])]
    columns = ["state", "action", "next_state", "probability", "duration", "cost"]
    model = lpmdp.MDP.from_transitions([*rows, ("s1", "a0", "s1", 1, 0.01, 1)], columns)
    solution = lpmdp.solve(model, method="lp")
    assert solution.method == "lp"
    assert abs(solution.cost - 100) < 1e-9


@pytest.mark.parametrize(("model", "cost", "successes"), [(MAINTENANCE, 5000 / 3, 0), (CONSTRAINED, 1800, 2)])
def test_auto_goes_on_by_policy_iteration_and_says_so(model, cost, successes, monkeypatch):
    honest, left = highs.solve, [True] * successes
    failed = highs.Answer("solve error", None, None, 0.0)
    monkeypatch.setattr(highs, "solve", lambda *a: honest(*a) if left and left.pop() else failed)
    solution = lpmdp.solve(model)
    assert abs(solution.cost - cost) < 1e-6
    assert (solution.method, solution.repaired_actions) == ("pi", None)
    assert "policy iteration was used" in solution.notes[0]
    assert "solve error" in solution.notes[0]
    with pytest.raises(lpmdp.SolverError, match=r"solve error\)\. Use method auto or pi"):
        lpmdp.solve(model, method="lp")
    with pytest.raises(lpmdp.SolverError, match=r"Change or leave out the form\.$"):
        lpmdp.solve(model, form="textbook")


def test_an_lp_that_ran_out_of_time_does_not_claim_the_answer():
    mdp = truncate(MAINTENANCE, Goal()).mdp
    with progress.time_limit(0):
        optimum = optimise(mdp, Settings("lp"))
    assert (optimum.method, optimum.lp, optimum.converged) == ("pi", None, False)
    assert "did not finish in time" in optimum.notes[0]


def test_a_missing_hipo_comes_with_an_install_hint(monkeypatch):
    accept = highspy.Highs.setOptionValue
    refusal = highspy.HighsStatus.kError
    monkeypatch.setattr(
        highspy.Highs, "setOptionValue", lambda h, k, v: refusal if v == "hipo" else accept(h, k, v)
    )
    with pytest.raises(lpmdp.InputError, match=r"pip install .highspy\[extras\]"):
        lpmdp.solve(MAINTENANCE, method="lp")
    assert "highspy[extras]" in lpmdp.solve(MAINTENANCE).notes[0]


def test_no_standard_output_is_needed(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    solution = lpmdp.solve(MAINTENANCE, method="lp")
    assert "1666.666667" in str(solution)


INTERRUPTED = """
import os, signal, sys, time
import highspy

def run(highs, honest=highspy.Highs.run):
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(float(sys.argv[1]))  # A factorisation, which hears nothing.
    honest(highs)
    print("HiGHS ended", file=sys.stderr)

highspy.Highs.run = run
signal.signal(signal.SIGINT, signal.default_int_handler)
"""


def interrupted(program, seconds):
    command = [sys.executable, "-c", INTERRUPTED + program, str(seconds)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send itself SIGINT")
def test_ctrl_c_ends_the_command_without_waiting_for_highs():
    outcome = interrupted("from lpmdp.cli.main import app; app(['solve', 'maintenance'])", 600)
    assert (outcome.returncode, outcome.stderr.splitlines()[-1]) == (130, "Interrupted.")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send itself SIGINT")
def test_after_ctrl_c_python_does_not_shut_down_under_highs():
    outcome = interrupted("import lpmdp; lpmdp.solve(lpmdp.load('maintenance'))", 1.5)
    assert outcome.returncode == -signal.SIGINT
    assert "HiGHS ended" in outcome.stderr
