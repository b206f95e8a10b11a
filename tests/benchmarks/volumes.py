"""Ordinary volumes and long pipelines: whole commands, and sweeps in factors against QuantEcon and mdpax."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import lpmdp
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.mdp.criteria import Discounted
from lpmdp.mdp.model import Hints
from lpmdp.papers import variants
from lpmdp.solving.solve import truncate
from lpmdp.truncation.base import Goal
from tests.benchmarks import peers
from tests.benchmarks.measuring import isolated, repeated, table, timed
from tests.support import backorder


def _stock(demand, order, ends, **keys):
    closing = "stock + order - demand"
    return lpmdp.Periods(
        state={"stock": ends},
        decisions={"order": {"min": 0, "max": order}},
        random={"demand": demand},
        let={"closing": closing},
        update={"stock": "max(closing, 0)" if ends else closing},
        **keys,
    )


def _weekly(mean, **keys):
    costs = {"order": "40 * (order > 0)", "holding": "max(closing, 0)", "backlog": "12 * max(-closing, 0)"}
    return _stock(f"poisson({mean})", 300, {}, costs=costs, **keys)


def _walk(ends, up, down, cost):
    return lpmdp.Events(
        state={"x": ends},
        decisions={"on": [0, 1]},
        events={"up": {"update": {"x": "x + 1"}, **up}, "down": {"update": {"x": "x - 1"}, **down}},
        costs={"all": cost},
    )


def _lot_scheduling():
    """Two products at a load of 0.6, before set-ups."""
    times = {"demand": [0.3, 0.2], "cycle_time": [1.0, 1.5], "setup_time": [2.0, 1.0]}
    costs = {"holding_cost": [1, 2], "backorder_cost": [9, 12]}
    return lpmdp.load("lot-scheduling").with_parameters(times | costs)


CLOSE = ("--tolerance", "1e-6")
COMMANDS = {
    "admission": (lambda: lpmdp.load("admission"), ()),
    "high-fee": (
        lambda: _walk({"min": 0}, {"rate": "1.5 * on", "reward": 1e4}, {"rate": "x > 0"}, "0.1 * x"),
        (),
    ),
    "fast-line": (lambda: _walk({}, {"rate": "1000 * on"}, {"rate": 500}, "max(x, -2 * x)"), ()),
    "fast-and-slow": (lambda: backorder((600, 1500, 1, 2), (0.3, 1, 1, 7000)), ()),
    "six-weeks": (lambda: _weekly(120, stages=6), ()),
    "wide-demand": (
        lambda: _stock(
            "uniform(0, 700)",
            "800 - stock",
            {"min": 0, "max": 800},
            costs={"all": "max(closing, -9 * closing)"},
        ),
        (),
    ),
    "fixed-cost-200": (
        lambda: lpmdp.load("fixed-cost").with_parameters({"mean_demand": 200, "capacity": 500}),
        (),
    ),
    "weekly-100": (lambda: _weekly(100), ("--method", "lp")),
    "lot-scheduling": (_lot_scheduling, ()),
    "zipkin": (lambda: variants.lost_sales(4, "geometric", 39), CLOSE),
    "lead-time-6": (lambda: variants.pipeline(6, 4), CLOSE),
    "lead-time-7": (lambda: variants.pipeline(7, 4), CLOSE),
    "two-perishables": (lambda: variants.perishable_pair(3, (7, 3), (20, 4)), CLOSE),
}


def _command(*words):
    """The seconds, the peak gigabytes and the output of a process."""

    def run():
        process = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0, words
        return usage.ru_maxrss * 1024 / 1e9, output

    seconds, result = timed(run)
    if seconds < 30:  # The first run may have compiled kernels.
        seconds, result = repeated(run)
    return seconds, *result


def _solve(model, flags):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.json")).write_text(json.dumps(model.to_dict()))
        return _command(sys.executable, "-m", "lpmdp", "solve", str(path), *flags)


def commands(*names):
    """`lpmdp solve`, from the start of Python to the printed policy."""

    def row(name):
        build, flags = COMMANDS[name]
        seconds, memory, output = _solve(build(), flags)
        first, second, *_ = output.splitlines()
        return name, " ".join(flags), second.split(" on ")[1].split()[0], first.split()[-1], seconds, memory

    table(("case", "flags", "states", "optimum", "s", "GB"), map(row, names or COMMANDS))


def _against_quantecon(lead_time):
    mdp = truncate(variants.lost_sales(lead_time, "geometric", 39), Goal()).mdp
    mdp = replace(mdp, criterion=Discounted(1 - peers.FACTOR), hints=Hints())
    seconds, optimum = repeated(lambda: policy_iteration(mdp, 1e-6))
    runs = {name: run for name, run in peers.quantecon(mdp, optimum.cost).items() if "mpi" in name}
    theirs, cost, method = min((*repeated(run), name) for name, run in runs.items())
    assert abs(cost / optimum.cost - 1) < 1e-5
    return lead_time, f"{mdp.size:,}", seconds, method, theirs, theirs / seconds


def against_quantecon():
    """Discounted lost sales, both to 1e-6. Building is not timed."""
    columns = ("lead time", "states", "lpmdp s", "fastest method", "its s", "ratio")
    table(columns, (isolated(_against_quantecon, lead_time)[0] for lead_time in (3, 4)))


MDPAX = """
import time
import jax
jax.config.update("jax_enable_x64", True)
from mdpax.problems.perishable_inventory.hendrix_two_product import HendrixTwoProductPerishable
from mdpax.solvers.relative_value_iteration import RelativeValueIteration
started = time.perf_counter()
state = RelativeValueIteration(HendrixTwoProductPerishable(), epsilon=1e-4, verbose=0).solve()
print(float(state.info.gain), time.perf_counter() - started)
"""
LPMDP = """
import time
import lpmdp
from lpmdp.papers import variants
solve = lpmdp.solve
started = time.perf_counter()
print(solve(variants.perishable_pair(), tolerance=1e-6).cost, time.perf_counter() - started)
"""


def against_mdpax(python=sys.executable):
    """Two products with a shelf life of 2. `python` is an interpreter that has mdpax."""

    def row(name, *words):
        seconds, memory, output = _command(*words)
        reward, own = output.split()[-2:]
        return name, f"{float(reward):.6f}", float(own), seconds, memory

    rows = row("lpmdp to 1e-6", sys.executable, "-c", LPMDP), row("mdpax to 1e-4", python, "-c", MDPAX)
    ratios = "ratio", "", *(theirs / own for own, theirs in zip(rows[0][2:], rows[1][2:], strict=True))
    table(("solver", "optimum", "after imports s", "whole process s", "GB"), [*rows, ratios])


BENCHMARKS = {function.__name__: function for function in (commands, against_quantecon, against_mdpax)}
