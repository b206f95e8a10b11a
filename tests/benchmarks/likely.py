"""The backorder system on its likely states, from parameters to all of `solve --json`."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import lpmdp
from tests.benchmarks.measuring import isolated, repeated, table
from tests.benchmarks.peers import warm_up
from tests.support import backorder, plant, solve_on

ROOT = Path(__file__).parents[2]
BOXES = "13b4e31"
"""The last release that solved only boxes."""
COSTS = {
    3: (50, 25, 10),
    4: (50, 25, 10, 5),
    5: (50, 35, 25, 10, 5),
    6: (50, 35, 25, 15, 10, 5),
    7: (50, 40, 30, 20, 15, 10, 5),
}
TOLERANCES = {4: 1e-8, 5: 1e-4, 6: 1e-3, 7: 1e-2}
PROGRAM = """
import json, sys, time
import lpmdp
from tests.benchmarks.measuring import peak_gigabytes

warm, model, tolerance = json.loads(sys.argv[1])
lpmdp.solve(lpmdp.Backorder(**warm), method="pi", tolerance=1e-3).to_dict()
started = time.perf_counter()
solution = lpmdp.solve(lpmdp.Backorder(**model), tolerance=tolerance)
solved = time.perf_counter()
solution.to_dict()
times = solved - started, time.perf_counter() - solved
print(json.dumps([solution.states, solution.cost, solution.error_estimate, *times, peak_gigabytes()]))
"""


def _solved_by(checkout, count):
    """States, cost, error estimate, seconds to solve, seconds to read, and peak memory."""
    given = json.dumps([plant(COSTS[4]).to_dict(), plant(COSTS[count]).to_dict(), TOLERANCES[count]])
    command = [sys.executable, "-c", PROGRAM, given]
    return json.loads(subprocess.run(command, cwd=checkout, stdout=subprocess.PIPE, check=True).stdout)


def products(*counts):
    """Four and five products against the automatic box of the release `BOXES`, and more alone."""

    def rows(old):
        for count in map(int, counts or (4, 5, 6)):
            checkouts = {"box": old, "likely states": ROOT} if count <= 5 else {"likely states": ROOT}
            found = {name: _solved_by(checkout, count) for name, checkout in checkouts.items()}
            for name, (states, cost, error, solving, reading, memory) in found.items():
                speed = sum(found["box"][3:5]) / (solving + reading) if "box" in found else ""
                result = f"{states:,}", f"{cost:.10g}", f"{error:.1g}"
                yield count, TOLERANCES[count], name, *result, solving, reading, memory, speed

    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(["git", "archive", BOXES], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x"], cwd=old, input=archive.stdout, check=True)
        columns = "products", "tolerance", "on", "states", "cost", "estimate", "solve s", "readings s", "GB"
        table((*columns, "speed"), rows(old))


def _solved(model, options):
    warm_up()
    seconds, result = repeated(lambda: lpmdp.solve(model, **options).to_dict())
    return f"{result['states']:,}", result["method"], result.get("repaired_actions", ""), seconds


def three_products():
    """By the LP, and with a fill-rate target for each product."""
    rows = (17.56, 96, 2.68, 1), (37.83, 101, 3.22, 1), (38.03, 130, 2.65, 1)
    targets = [
        {"measure": "fill_rate", "product": name, "at_least": level}
        for name, level in zip("123", (0.95, 0.98, 0.95), strict=True)
    ]
    priced = [(*row[:3], cost) for row, cost in zip(rows, (50.92, 157.78, 50.35), strict=True)]
    cases = {
        "load 0.8, to 1e-6 by the LP": (plant(COSTS[3]), {"method": "lp", "tolerance": 1e-6}),
        "load 0.85, three fill-rate targets": (backorder(*rows, constraints=targets), {}),
        "the same without the targets": (backorder(*rows), {}),
        "with backorder costs in their place": (backorder(*priced), {}),
    }
    table(
        ("case", "states", "method", "repaired actions", "s"),
        ((name, *isolated(_solved, *case)[0]) for name, case in cases.items()),
    )


def _uneven_plant(seed, count, heaviest):
    """Its loads, rates and costs differ widely. One in five is discounted."""
    rng = np.random.default_rng(seed)
    loads, rates = (
        rng.dirichlet(np.full(count, 2.0)) * rng.uniform(0.3, heaviest),
        rng.uniform(0.5, 2.5, count),
    )
    holding = rng.uniform(0.5, 3, count)
    costs = holding * 10 ** rng.uniform(0.2, 2, count)
    rows = zip(loads * rates, rates, holding, costs, strict=True)
    return backorder(*rows, discount_rate=0.02 if seed % 5 == 4 else None)


def estimates(count=100, first=1000):
    """Random plants with unequal rates: the distance to a large box, as a share of the error estimate."""
    shares = {}
    for seed in range(int(first), int(first) + int(count)):
        size = 4 if seed % 4 == 3 else 3
        model = _uneven_plant(seed, size, heaviest=0.85 if size == 3 else 0.6)
        box = solve_on(model, in_box=True, tolerance=1e-8 if size == 3 else 1e-6)
        for tolerance in (1e-2, 1e-4, 1e-6)[: 6 - size]:
            found = solve_on(model, in_box=False, tolerance=tolerance)
            share = abs(found.cost - box.cost) / (found.error_estimate + box.error_estimate)
            shares.setdefault(tolerance, []).append(share)
    rows = [(key, len(x), np.median(x), max(x), sum(share > 1 for share in x)) for key, x in shares.items()]
    table(("tolerance", "plants", "median share", "greatest share", "not covered"), rows)


BENCHMARKS = {function.__name__: function for function in (products, three_products, estimates)}
