"""lpmdp against Storm, mdpsolver and QuantEcon on the same finite MDPs.

lpmdp runs to a bracket of 1e-8 and the peers to 1e-6. A peer's loading is not timed, and it is credited with
its fastest method. Compiled kernels, lpmdp's and QuantEcon's, are warm; `targets.cold_start` times the rest.
"""

import sys
import tempfile
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from scipy.sparse import csr_array, csr_matrix

import lpmdp
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.files.exports import uniformised, write_drn
from lpmdp.mdp.criteria import AVERAGE, Discounted
from lpmdp.papers import variants
from lpmdp.solving.solve import truncate
from lpmdp.systems.fluid.build import build
from lpmdp.truncation.base import Goal
from tests.benchmarks.measuring import capped, isolated, repeated, table
from tests.support import backorder

FACTOR, CAP = 0.999, 60.0
QUEUES = {
    "two": ((0.4, 0.4), (50, 25), (-100, -100), 25),
    "heavy": ((0.475, 0.475), (50, 25), (-35, -420), 40),
    "three": ((0.27, 0.27, 0.26), (50, 25, 10), (-15, -25, -90), 10),
    "four": ((0.2,) * 4, (50, 25, 10, 5), (-10, -14, -24, -70), 6),
    "load-0.98": ((0.49, 0.49), (50, 25), (-35, -700), 70),
}
CATALOGUE = {
    "criss-cross": lambda: variants.criss_cross_in_box(0.9, 1.0, (40, 40, 40)),
    "lead-time": lambda: variants.lost_sales(3, "geometric", 39),
}
INSTANCES = (*QUEUES, "fluid", *CATALOGUE, "random")


def queue(name, **more):
    demands, costs, lower, top = QUEUES[name]
    rows = [(demand, 1, 1, cost) for demand, cost in zip(demands, costs, strict=True)]
    return backorder(*rows, lower=lower, upper=[top] * len(lower), **more)


def random_model(states=100_000, actions=5, successors=8):
    random, pairs = np.random.default_rng(0), states * actions
    chances = random.dirichlet(np.ones(successors), pairs).ravel()
    matrix = csr_array(
        (chances, random.integers(states, size=len(chances)), np.arange(pairs + 1) * successors)
    )
    indices = dict(
        zip(("state_indices", "action_indices"), np.divmod(np.arange(pairs), actions), strict=True)
    )
    return lpmdp.MDP.from_quantecon(random.uniform(1, 10, pairs), matrix, maximise=False, **indices)


def problem(name, discounted):
    """The finite MDP, and a function that goes from parameters to its checked optimum."""
    if name == "random":
        return truncate(
            random_model().replace(discount_factor=FACTOR if discounted else None), Goal()
        ).mdp, None
    if name in CATALOGUE:
        model = CATALOGUE[name]()
    else:
        model = queue(name) if name in QUEUES else lpmdp.load("fluid-two-parts").replace(grid_states=60_000)
    mdp = truncate(model, Goal()).mdp
    rate = float(mdp.outflow.max()) * (1 / FACTOR - 1) if discounted else 0.0
    criterion = Discounted(rate) if discounted else AVERAGE
    if name in CATALOGUE:
        # From parameters, lpmdp would also choose the states, which no peer does.
        return replace(mdp, criterion=criterion), None
    if name == "fluid" and discounted:
        # A discount would move the automatic grid, so this one is built directly.
        return replace(mdp, criterion=criterion), lambda: policy_iteration(
            replace(build(model, mdp.grid, True), criterion=criterion), 1e-8
        )
    return replace(mdp, criterion=criterion), lambda: lpmdp.solve(
        model.replace(discount_rate=rate or None), method="pi"
    )


def warm_up():
    lpmdp.solve(queue("two"), method="pi")


def from_parameters(name, discounted):
    warm_up()
    run = problem(name, discounted)[1]
    return run and repeated(lambda: run().bounds)


def from_arrays(name, discounted):
    warm_up()
    mdp = problem(name, discounted)[0]
    matrix, cost, factor = uniformised(mdp)
    # from_quantecon starts in state 0, so the start is set afterwards to keep the bracket on the same value.
    model = lpmdp.MDP.from_quantecon(
        cost,
        matrix,
        state_indices=mdp.owners,
        action_indices=mdp.actions,
        maximise=False,
        discount_factor=factor,
    )
    model = model.replace(finite=replace(model.finite, start=mdp.start))
    return *repeated(lambda: lpmdp.solve(model, method="pi").cost), mdp.size


def storm(mdp, truth):
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        write_drn(mdp, path := Path(folder, "model.drn"))
        model = stormpy.build_model_from_drn(str(path))
    query = stormpy.parse_properties("Rmin=? [LRA]")[0]

    def run(environment):
        result = stormpy.model_checking(model, query, environment=environment)
        return float(result.get_value(mdp.start))

    def unsound(method):
        """Without the guarantee. The method is for the states outside the end components."""
        environment = stormpy.Environment()
        environment.solver().min_max().method = method
        return environment

    # The exact environment is left out: it needs a rational model, and on this one its answers are wrong.
    settings = stormpy.environments
    environments = {
        "sound": settings.sound(),
        "vi": stormpy.Environment(),
        "vi and pi": unsound(settings.MinMaxMethod.POLICY_ITERATION),
    }
    return {f"Storm {name}": partial(run, environment) for name, environment in environments.items()}


def mdpsolver(mdp, truth):
    import mdpsolver

    matrix, cost, factor = uniformised(mdp)

    def nested(flat, ends):
        return [flat[a:b] for a, b in pairwise(ends.tolist())]

    chances, columns = (
        nested(nested(array.tolist(), matrix.indptr), mdp.offsets) for array in (matrix.data, matrix.indices)
    )
    model = mdpsolver.model()
    model.mdp(
        min(factor, FACTOR),
        nested((-cost).tolist(), mdp.offsets),
        tranMatProbs=chances,
        tranMatColumns=columns,
    )
    start, first = mdp.start, slice(mdp.offsets[mdp.start], mdp.offsets[mdp.start + 1])

    def run(algorithm, **options):
        criterion = "average" if mdp.criterion.has_gain else "discounted"
        model.solve(algorithm, 1e-6 * truth, criterion=criterion, makeFinalCheck=False, **options)
        values = -np.array(model.getValueVector())
        return (
            (cost[first] + matrix[first] @ values).min() - values[start]
            if mdp.criterion.has_gain
            else values[start]
        )

    return {
        "mdpsolver mpi": partial(run, "mpi"),
        "mdpsolver mpi 10": partial(run, "mpi", parIterLim=10),
        "mdpsolver vi": partial(run, "vi"),
        **({} if mdp.criterion.has_gain else {"mdpsolver mpi gs": partial(run, "mpi", update="gs")}),
    }


def quantecon(mdp, truth):
    from quantecon.markov import DiscreteDP

    matrix, cost, factor = uniformised(mdp)
    model = DiscreteDP(
        -cost, csr_matrix(matrix), factor, mdp.owners, np.arange(len(cost)) - mdp.offsets[mdp.owners]
    )
    model.solve("mpi", max_iter=1)

    def run(method, **options):
        return -model.solve(method, epsilon=1e-6 * truth, max_iter=10**6, **options).v[mdp.start]

    return {f"QuantEcon mpi {k}": partial(run, "mpi", k=k) for k in (100, 300, 10)} | {
        "QuantEcon pi": partial(run, "pi")
    }


def fastest(peer, name, discounted, truth):
    """A method that is already slower than the peer's best so far is stopped."""
    best = None
    for method, run in peer(problem(name, discounted)[0], truth).items():
        found = capped(run, CAP if best is None else 1.3 * best[0] + 0.1)
        if found and (best is None or found[0] < best[0]):
            best = (found[0], abs(found[1] / truth - 1), found[2], method)
    return best or (CAP, "", "", f"{peer.__name__}, stopped")


def compare(*names):
    ratios, rows, details = {"parameters": [], "arrays": []}, [], []
    for discounted in (False, True):
        for name in names or INSTANCES:
            label = f"{name}, {'discounted' if discounted else 'average'}"
            (arrays, truth, size), _ = isolated(from_arrays, name, discounted)
            own, memory = isolated(from_parameters, name, discounted)
            peers = [
                isolated(fastest, peer, name, discounted, truth)[0]
                for peer in (quantecon if discounted else storm, mdpsolver)
            ]
            best, width = min(peers, key=lambda peer: peer[0]), (own[1][1] - own[1][0]) / truth if own else ""
            ratios["arrays"].append((discounted, best[0] / arrays))
            ratios["parameters"] += [(discounted, best[0] / own[0])] if own else []
            speed = (own[0], best[0] / own[0]) if own else ("", "")
            rows.append((label, f"{size:,}", best[3], best[0], *speed, arrays, best[0] / arrays))
            details.append((label, width, memory, *(cell for peer in peers for cell in peer[:3])))
            print(*rows[-1], file=sys.stderr, flush=True)
    table(
        (
            "instance",
            "states",
            "fastest peer",
            "its s",
            "from parameters s",
            "ratio",
            "from arrays s",
            "ratio",
        ),
        rows,
    )
    figures = ("s", "error", "GB")
    columns = [f"{peer} {figure}" for peer in ("Storm or QuantEcon", "mdpsolver") for figure in figures]
    table(("instance", "lpmdp bracket", "lpmdp GB", *columns), details)
    summary = [
        (f"from {source}", title, geometric_mean(chosen), min(chosen))
        for source, found in ratios.items()
        for title, kinds in (("average", [False]), ("discounted", [True]), ("both", [False, True]))
        if (chosen := [ratio for discounted, ratio in found if discounted in kinds])
    ]
    table(("lpmdp", "criterion", "geometric mean ratio", "least ratio"), summary)
