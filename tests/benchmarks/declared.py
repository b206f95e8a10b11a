"""The speed of declared models, and Storm on the same finite models from PRISM programs."""

import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import lpmdp
from lpmdp.papers import variants
from tests.benchmarks.measuring import capped, isolated, repeated, table, timed
from tests.support import backorder, declared_backorder
from tests.truncation import far

CAP = 40.0


def _warm_up():
    for name in ("criss-cross", "lead-time"):
        lpmdp.solve(lpmdp.load(name), method="pi")


def _solve(model, tolerance):
    _warm_up()
    seconds, solution = repeated(lambda: lpmdp.solve(model, method="pi", tolerance=tolerance))
    return f"{solution.states:,}", f"{solution.cost:.9g}", solution.error_estimate, seconds


def _solves(cases):
    """Each case is a name, a model and a tolerance."""

    def row(name, model, tolerance):
        result, memory = isolated(_solve, model, tolerance)
        return name, tolerance, *result, memory

    table(("model", "tolerance", "states", "optimum", "error estimate", "s", "GB"), (row(*c) for c in cases))


def declared_queue(*loads):
    """Three products, declared and built in, at the loads 0.45 and 0.8 or at one of them."""
    products = lpmdp.load("backorder-three-products").products
    light = [(p.demand_rate, p.production_rate, p.holding_cost, p.backorder_cost) for p in products]
    busy = [(0.27, 1, 1, 50), (0.27, 1, 1, 25), (0.26, 1, 1, 10)]
    _solves(
        (f"load {load}, {kind}", write(*rows), 1e-8)
        for load, rows in (("0.45", light), ("0.8", busy))
        if load in loads or not loads
        for kind, write in (("built in", backorder), ("declared", declared_backorder))
    )


def far_models(count=1000):
    """Seeded models whose answer lies far from the start, against formulas and large boxes."""
    with ProcessPoolExecutor(2) as pool:
        outcomes = Counter(pool.map(far.outcome, range(2000, 2000 + int(count)), chunksize=5))
    kinds = sorted({kind for _, kind in outcomes} | {"refused"})
    families = [family.__name__ for family in far.FAMILIES]
    table(("family", *kinds), ((name, *(outcomes[name, kind] for kind in kinds)) for name in families))


def system_bounds():
    """Certificates for the catalogue's models without truncation."""

    def row(name):
        with tempfile.TemporaryDirectory() as folder:
            seconds, proof = timed(lambda: lpmdp.certify(lpmdp.load(name), Path(folder, "proof.json")))
        lower, upper = proof.system_bounds
        return name, f"{lower:.10g}", f"{upper:.10g}", (upper - lower) / upper, seconds

    names = "admission breakdowns changeover criss-cross dual-sourcing multi-product rationing tandem"
    table(("model", "lower", "upper", "relative width", "s"), map(row, names.split()))


def car_rental():
    _solves([("car-rental", lpmdp.load("car-rental"), 1e-8)])


def criss_cross():
    _solves([("criss-cross at 0.9", variants.criss_cross(0.9, 1.0), 1e-3)])


def _criss_cross_program(side):
    """The network in a box, uniformised. Its steps then have the mean cost of a unit of time."""
    arrival, third, rate = 0.9, 1.0, 4.8
    others = [
        f"{arrival}/{rate}: (x1'=min(x1+1,{side}))",
        f"{arrival}/{rate}: (x2'=min(x2+1,{side}))",
        f"{third}/{rate}: (x3'=max(x3-1,0))",
    ]
    choices = {
        "none": ("true", "true"),
        "first": (f"x1>0 & x3<{side}", "(x1'=x1-1) & (x3'=x3+1)"),
        "second": ("x2>0", "(x2'=x2-1)"),
    }
    commands = [
        f"[{name}] {guard} -> {' + '.join(others)} + 2/{rate}: {update};"
        for name, (guard, update) in choices.items()
    ]
    program = _program(dict.fromkeys(("x1", "x2", "x3"), side), commands, ["true: x1+x2+x3;"])
    return variants.criss_cross_in_box(arrival, third, (side,) * 3), program


def _lost_sales_program(lead_time):
    """Zipkin's reduced model with geometric demand. A demand that empties any stock ends the list."""
    keys = variants.lost_sales(lead_time, "geometric", 39).to_dict()
    largest, top = (variants.morton_bound("geometric", 39, periods) for periods in (1, lead_time + 1))
    tops = dict.fromkeys(keys["state"], largest) | {"stock": top}
    chances = [(5 / 6) ** k / (6 if k < top else 1) for k in range(top + 1)]

    def command(order):
        update = " & ".join(f"({name}'={new})" for name, new in keys["update"].items())
        update = update.replace("order", str(order))
        branches = (f"{p!r}: {update.replace('left', f'max(stock-{k},0)')}" for k, p in enumerate(chances))
        return f"[order_{order}] {order} <= {keys['decisions']['order']['max']} -> {' + '.join(branches)};"

    costs = [f"stock={x}: {x - 5 + 40 * 5 * (5 / 6) ** x!r};" for x in range(top + 1)]
    state = {name: {"min": 0, "max": most} for name, most in tops.items()}
    return lpmdp.Periods(**keys | {"state": state}), _program(tops, map(command, range(largest + 1)), costs)


def _program(tops, commands, costs):
    variables = (f"{name}: [0..{top}] init 0;" for name, top in tops.items())
    return "\n".join(
        ["mdp", "module plant", *variables, *commands, "endmodule", "rewards", *costs, "endrewards"]
    )


def _storm(program, is_sound):
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.prism")).write_text(program)
        seconds, model = timed(lambda: stormpy.build_model(stormpy.parse_prism_program(str(path))))
    environment = stormpy.environments.sound() if is_sound else stormpy.Environment()
    query = stormpy.parse_properties("Rmin=? [LRA]")[0]
    result = stormpy.model_checking(model, query, environment=environment)
    return model.nr_states, float(result.get_value(model.initial_states[0])), seconds


def storm_from_prism(side=40, lead_time=3):
    """From a model's text to its optimum: lpmdp to 1e-8, and Storm to its default of 1e-6."""

    def rows(name, model, program):
        seconds, solution = repeated(lambda: lpmdp.solve(model, method="pi"))
        yield name, "lpmdp", f"{solution.states:,}", seconds, "", f"{solution.cost:.9g}"
        for solver, is_sound in (("Storm", False), ("Storm, sound", True)):
            if (run := capped(partial(_storm, program, is_sound), CAP)) is None:
                yield name, solver, "", f"no answer in {CAP:g}", "", ""
                continue
            seconds, (states, optimum, built), _ = run
            yield name, solver, f"{states:,}", seconds, built, f"{optimum:.9g}"

    _warm_up()
    cases = {
        f"criss-cross at 0.9, queues up to {side}": _criss_cross_program(int(side)),
        f"lead time {lead_time}, geometric demand": _lost_sales_program(int(lead_time)),
    }
    columns = ("model", "solver", "states", "s", "of which building", "optimum")
    table(columns, (row for name, case in cases.items() for row in rows(name, *case)))


BENCHMARKS = {
    function.__name__: function
    for function in (
        declared_queue,
        car_rental,
        criss_cross,
        storm_from_prism,
        far_models,
        system_bounds,
    )
}
