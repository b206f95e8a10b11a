"""Measurements of speed and memory that need no peer's timing."""

import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

import highspy
import numpy as np

import lpmdp
from lpmdp.dp.evaluation import band_work
from lpmdp.files.exports import write_drn
from lpmdp.solving.solve import truncate
from lpmdp.truncation.base import Goal
from tests.benchmarks.measuring import isolated, repeated, table, timed
from tests.benchmarks.peers import queue, warm_up
from tests.support import backorder, plant


def _all_states():
    lpmdp.solve(lpmdp.load("maintenance"))
    seconds, solution = repeated(lambda: lpmdp.solve(queue("two"), method="lp"))
    return seconds, solution.to_dict()


def lp():
    """The 15,876-state box: the all-states form against default HiGHS on the textbook form."""
    (seconds, result), memory = isolated(_all_states)
    with tempfile.TemporaryDirectory() as folder:
        lpmdp.export(queue("two"), path := Path(folder, "textbook.mps"))
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("time_limit", 60.0)
        highs.readModel(str(path))
        textbook, _ = timed(highs.run)
    pyomo, solver = result["lp"]["pyomo_seconds"], result["lp"]["solver_seconds"]
    rows = [
        ("all-states, parameters to checked solution (s)", seconds),
        ("its peak memory (GB)", memory),
        ("its repaired actions", result["repaired_actions"]),
        (f"textbook, default HiGHS alone: {highs.modelStatusToString(highs.getModelStatus())} (s)", textbook),
        ("ratio", textbook / seconds),
        ("building, passing and reading over HiGHS's own time", pyomo / solver),
    ]
    table(("figure", "value"), rows)


def auto():
    """Where the LP stops being practical."""
    warm_up()
    lpmdp.solve(lpmdp.load("maintenance"))
    rows = []
    for count, depth in ((2, 60), (2, 160), (2, 240), (3, 14), (3, 18), (3, 22)):
        model = backorder(
            *((0.5 / count, 1, 1, 50 / (k + 1)) for k in range(count)),
            lower=[-depth] * count,
            upper=[4] * count,
        )
        mdp = truncate(model, Goal()).mdp
        times = [timed(lambda m=method: lpmdp.solve(model, method=m))[0] for method in ("lp", "pi")]  # noqa: B023
        rows.append((count, f"{mdp.size:,}", band_work(mdp.rates, mdp.offsets), *times))
    table(("products", "states", "states x bandwidth^2", "LP s", "policy iteration s"), rows)


def _python_events(horizon):
    """The same two-product system under static priority, as one would write it in plain Python."""
    levels, arrivals, now, cost, stream = [0, 0], [0.0, 0.0], 0.0, 0.0, random.Random(0)
    while now < horizon:
        making = 0 if levels[0] < 4 else 1 if levels[1] < 6 else None
        finish = now + stream.expovariate(1.0) if making is not None else float("inf")
        then = min(finish, *arrivals)
        cost += (then - now) * sum(max(x, -b * x) for x, b in zip(levels, (50, 5), strict=True))
        now = then
        if then == finish:
            levels[making] += 1
        else:
            k = arrivals.index(then)
            levels[k] -= 1
            arrivals[k] = now + stream.expovariate(0.4)
    return cost / now


def _simulate(horizon):
    def rule(x):
        return "1" if x[0] < 4 else "2" if x[1] < 6 else "idle"

    model = lpmdp.load("backorder-2")
    lpmdp.simulate(model, rule, horizon=100)
    return timed(lambda: lpmdp.simulate(model, rule, horizon=horizon).cost.mean)


def simulation():
    plain, cost = repeated(lambda: _python_events(5e5))
    rows = [("plain Python", 5e5, plain, cost, "", 1.0)]
    for horizon in (1e7, 1e8):
        (seconds, cost), memory = isolated(_simulate, horizon)
        rows.append(("lpmdp", horizon, seconds, cost, memory, plain / 5e5 / (seconds / horizon)))
    table(("simulator", "horizon", "s", "cost", "GB", "speed"), rows)


def _fluid(name):
    warm_up()
    return repeated(lambda: lpmdp.solve(lpmdp.load(name)).to_dict())[0]


def fluid():
    unit = isolated(_all_states)[0][0]
    found = {
        name: isolated(_fluid, f"fluid-{name}")
        for name in ("zero-inventory", "two-parts", "two-machines", "external-resource")
    }
    rows = [(name, seconds, memory, seconds / unit) for name, (seconds, memory) in found.items()]
    table(("default solve", "s", "GB", "in LP solves"), rows)


def _load(path):
    lpmdp.load("maintenance")
    return timed(lambda: lpmdp.load(path))[0]


def tables():
    rows, stream = [], random.Random(0)
    with tempfile.TemporaryDirectory() as folder:
        for states in (10_000, 100_000):
            with (path := Path(folder, "table.csv")).open("w") as file:
                file.write("state,action,next_state,probability,cost\n")
                for state, action, chance in (
                    (s, a, p) for s in range(states) for a in "ab" for p in (0.1, 0.2, 0.3, 0.15, 0.25)
                ):
                    file.write(
                        f"s{state},{action},s{stream.randrange(states)},{chance},{stream.random():.6f}\n"
                    )
            rows.append((f"{10 * states:,}", *isolated(_load, path)))
    table(("transitions", "s", "GB"), rows)


def _large(lower, upper):
    lpmdp.solve(plant((50, 25, 10, 5), lower=[-12] * 4, upper=[4] * 4)).to_dict()
    model = plant((50, 25, 10, 5), lower=lower, upper=upper)
    seconds, solution = timed(lambda: lpmdp.solve(model))
    return solution.states, seconds, timed(solution.to_dict)[0], solution.cost


def scale():
    """Four products at load 0.8."""
    found = [
        isolated(_large, *box) for box in (([-8, -12, -20, -58], [6] * 4), ([-17, -25, -42, -112], [8] * 4))
    ]
    rows = [(f"{states:,}", *figures, memory) for (states, *figures), memory in found]
    (small, low), (large, high) = found
    rows.append(
        (f"ratio {large[0] / small[0]:.1f}", large[1] / small[1], large[2] / small[2], "", high / low)
    )
    table(("states", "solve s", "all readings s", "cost", "GB"), rows)


def _verify(path):
    return repeated(lambda: lpmdp.verify(path).passed)


def verification():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for side in (100, 316):
            model = backorder((0.4, 1, 1, 50), (0.4, 1, 1, 25), lower=[13 - side] * 2, upper=[12, 12])
            lpmdp.certify(model, path := Path(folder, "proof.json"))
            (seconds, passed), memory = isolated(_verify, path)
            rows.append((f"{side * side:,}", passed, seconds, 1e6 * seconds / side**2, memory))
    table(("states", "passed", "s", "microseconds per state", "GB"), rows)


def storm_reads_the_export():
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        rows = []
        for name, model in (("maintenance", lpmdp.load("maintenance")), ("two", queue("two"))):
            lower, upper = lpmdp.certify(model, Path(folder, "proof.json")).bounds
            write_drn(mdp := truncate(model, Goal()).mdp, path := Path(folder, "model.drn"))
            result = stormpy.model_checking(
                stormpy.build_model_from_drn(str(path)), stormpy.parse_properties("Rmin=? [LRA]")[0]
            )
            error = abs(float(str(result[mdp.start]).split()[0]) / upper - 1)
            assert error < 1e-6, f"Storm disagrees on {name}"
            rows.append((name, f"{lower:.10f}", error))
    table(("instance", "certified optimum", "Storm's relative error"), rows)


def _sweep(count, workers):
    vary = {
        "products.1.demand_rate": np.linspace(0.3, 0.48, count // 10),
        "products.2.backorder_cost": np.linspace(2, 20, 10),
    }
    with tempfile.TemporaryDirectory() as folder:
        return timed(
            lambda: lpmdp.sweep(
                lpmdp.load("backorder-2"), Path(folder, "out.csv"), vary=vary, workers=workers
            )
        )[0]


def sweep():
    runs = {
        (count, workers): isolated(_sweep, count, workers)
        for count, workers in ((200, 1), (200, 2), (20, 1), (20, 2))
    }
    table(
        ("instances", "workers", "s", "GB of the main process"),
        [(*key, *found) for key, found in runs.items()],
    )
    print(f"Two workers are {runs[200, 1][0] / runs[200, 2][0]:.2f} times as fast as one.")


def cold_start():
    """Whole processes: the first ever, which compiles the kernels, and any later one."""
    solve = (
        "from tests.support import backorder as b; import lpmdp; "
        "lpmdp.solve(b((.4,1,1,50),(.4,1,1,25),lower=[-100]*2,upper=[25]*2),method='pi')"
    )
    commands = {
        "lpmdp --help": ["-m", "lpmdp", "--help"],
        "lpmdp solve maintenance": ["-m", "lpmdp", "solve", "maintenance"],
        "lpmdp solve admission": ["-m", "lpmdp", "solve", "admission"],
        "lpmdp solve backorder-2": ["-m", "lpmdp", "solve", "backorder-2"],
        "policy iteration on 15,876 states, first run": ["-c", solve],
        "policy iteration on 15,876 states, later runs": ["-c", solve],
        **{f"import {peer}": ["-c", f"import {peer}"] for peer in ("stormpy", "mdpsolver", "quantecon")},
    }
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "capture_output": True, "check": True}
        rows = [
            (name, timed(lambda c=command: subprocess.run([sys.executable, *c], **options))[0])
            for name, command in commands.items()
        ]
    table(("process", "s"), rows)


BENCHMARKS = {
    function.__name__: function
    for function in (
        lp,
        auto,
        simulation,
        fluid,
        tables,
        scale,
        verification,
        storm_reads_the_export,
        sweep,
        cold_start,
    )
}
