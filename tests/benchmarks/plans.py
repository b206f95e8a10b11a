"""Plans for large declared models, and the learned policy alone on small ones."""

import time
from pathlib import Path

import lpmdp
from lpmdp.simulation.trials import Seeds
from lpmdp.systems.declared.planner.learning import learned
from tests.benchmarks.measuring import isolated, table, timed

PLANT = Path(__file__).parent.parent / "data" / "plant12-setups.csv"
SMALL = (
    *("admission", "assemble-to-order", "breakdowns", "car-rental", "changeover", "criss-cross"),
    *("dual-sourcing", "fixed-cost", "fleet", "lead-time", "lot-scheduling", "modulated-demand"),
    *("multi-product", "perishable", "pipeline", "rationing", "re-entrant", "serial", "tandem"),
)


def re_entrant_line(stations):
    """Of Dai and Gluzman, "Queueing network controls via deep reinforcement learning": the load is 0.9."""
    last, steps = 3 * stations - 2, ["first", "second", "third"]
    events = {f"arrive_{k}": {"rate": 0.9 / 14, "update": {f"x{k}": f"x{k} + 1"}} for k in (0, 2)}
    for k in range(3 * stations):
        after = f"x{k + 3 if k + 3 < 3 * stations else 1}"
        events[f"finish_{k}"] = {
            "when": f"serve{k // 3} == '{steps[k % 3]}' and x{k} > 0",
            "rate": 1 / (8, 2, 4, 6, 7, 1)[k % 6],
            "update": {f"x{k}": f"x{k} - 1"} | ({after: f"{after} + 1"} if k < last else {}),
        }
    return lpmdp.Events(
        state={f"x{k}": {"min": 0} for k in range(3 * stations)},
        decisions={f"serve{k}": [*steps, "none"] for k in range(stations)},
        events=events,
        costs={"waiting": " + ".join(f"x{k}" for k in range(3 * stations))},
    )


def pipeline(penalty, largest):
    changes = {"lead_time": 10, "penalty": penalty, "largest_order": largest}
    return lpmdp.load("pipeline", changes=changes).replace(rules={})


LARGE = {
    "pipeline-4": lambda: pipeline(4.0, 7),
    "pipeline-19": lambda: pipeline(19.0, 9),
    **{f"re-entrant-{3 * n}": lambda n=n: re_entrant_line(n) for n in (2, 4, 7)},
    "lot-scheduling-12": lambda: lpmdp.load("lot-scheduling", data=PLANT),
}


def _planned(name):
    model = LARGE[name]()
    seconds, plan = timed(lambda: lpmdp.plan(model))
    bound = "none" if plan.lower_bound is None else f"{plan.lower_bound:.4g}"
    return plan.rule, str(plan.estimates["cost"]), bound, seconds, time.process_time()


def large(*names):
    rows = ((name, *figures, peak) for name in names or LARGE for figures, peak in [isolated(_planned, name)])
    table(("model", "rule", "cost", "bound", "seconds", "processor seconds", "GB"), rows)


def small(effort=1, *names):
    """The exact gap of the learned policy, in percent."""

    def row(name):
        model = lpmdp.load(name)
        seconds, rule = timed(lambda: learned(model, Seeds(0), float(effort)))
        try:
            return name, f"{lpmdp.evaluate(model, rule, tolerance=1e-5, time_limit=30).gap:z.2f}", seconds
        except lpmdp.LpmdpError as error:
            return name, type(error).__name__, seconds

    table(("model", "gap", "seconds"), map(row, names or SMALL))


BENCHMARKS = {"plan-large": large, "plan-small": small}
