"""Seeded models whose answer lies far from the start, each with its truth from a formula or a large box."""

from math import inf

import numpy as np

import lpmdp
from lpmdp.errors import UnsettledError, UnstableError
from tests.truncation.models import SWITCH, in_box, tandem


def _size(rng, low, high):
    return int(np.exp(rng.uniform(np.log(low), np.log(high))))


def _share(rng, low, high):
    return round(rng.uniform(low, high), 3)


def line(up, down, cost="x", start=0, batch=1, **keys):
    return lpmdp.Events(
        state={"x": {"min": 0, "start": start}},
        events={
            "up": {"rate": up, "update": {"x": f"x + {batch}"}},
            "down": {"when": "x > 0", "rate": down, "update": {"x": "x - 1"}},
        },
        costs={"all": cost},
        **keys,
    )


def _birth_and_death(up, down, cost, top):
    """The product formula. `down` and `cost` are functions of the level."""
    x = np.arange(top)
    logs = np.append(0, np.cumsum(np.log(up / down(x[1:]))))
    shares = np.exp(logs - logs.max())
    return float(shares @ cost(x) / shares.sum())


def far_start(rng):
    load = _share(rng, 0.3, 0.95)
    if rng.random() < 0.7:
        return line(load, 1, start=_size(rng, 30, 20_000)), load / (1 - load)
    near = tandem(0.7 * load)
    # The box is so high that no state which is compared can dump its parts at the wall.
    start = {"wip": _size(rng, 1, 200), "stock": int(rng.choice([-1, 1])) * _size(rng, 1, 200)}
    return near.replace(start=start), {"wip": (0, 60), "stock": (-90, 190)}, near


def far_reward(rng):
    """Pushing x up costs something, and pays only beyond a threshold. A second queue may run beside it."""
    level = _size(rng, 15, 250)
    fall, reward, side = round(rng.uniform(0.3, 1.1) / level, 6), _share(rng, 0.5, 5), rng.choice(["x", "-x"])
    step = "+" if side == "x" else "-"
    events = {
        "push": {"rate": "push", "update": {"x": f"x {step} 1"}},
        "fall": {"rate": f"{fall} * {side}", "update": {"x": f"x {step} -1"}},
    }
    state, box = (
        {"x": {"min" if side == "x" else "max": 0}},
        {"x": sorted((0, int(f"{step}{5 * level + 60}")))},
    )
    costs = {"effort": "push"}
    if rng.random() < 0.5:
        events |= {
            "in": {"rate": 0.3, "update": {"y": "y + 1"}},
            "out": {"rate": "y > 0", "update": {"y": "y - 1"}},
        }
        state, box, costs = state | {"y": {"min": 0}}, box | {"y": (0, 24)}, costs | {"waiting": "y"}
    keys = {"discount_rate": round(rng.uniform(0.05, 1) / level, 6)} if rng.random() < 0.3 else {}
    rewards = {"prize": f"{reward} * ({side} >= {level})"}
    return lpmdp.Events(
        state=state, decisions={"push": SWITCH}, events=events, costs=costs, rewards=rewards, **keys
    ), box


def far_penalty(rng):
    load, level = _share(rng, 0.3, 0.9), _size(rng, 10, 300)
    penalty = float(f"{min(load**-level * 10 ** rng.uniform(-8, 1), 1e30):.3g}")
    return line(load, 1, f"x + {penalty} * (x >= {level})"), load / (1 - load) + penalty * load**level


def rates_by_state(rng):
    """M/M/c, with a number of servers that may be beyond all need or too few."""
    mean, up = _size(rng, 5, 30_000), _share(rng, 0.5, 50)
    servers, each = int(mean * rng.choice([0.8, 1.2, 100])), up / mean
    model = line(up, f"{each} * min(x, {servers})")
    if servers <= mean:
        return model, inf
    return model, _birth_and_death(up, lambda x: each * np.minimum(x, servers), lambda x: x, 3 * mean + 2000)


def large_batches(rng):
    batch, load = _size(rng, 20, 3000), _share(rng, 0.05, 0.6)
    if rng.random() < 0.5:
        return line(load / batch, 1, batch=batch), load / (1 - load) * (batch + 1) / 2
    return line(load / 10, "0.1 * x", batch=batch), load * batch


def capped_cost(rng):
    """Serving is dear, so it may be best to let the queue grow for ever."""
    cap, load = _size(rng, 2, 200), _share(rng, 0.2, 0.8)
    cost = f"min(x, {cap}) + {round(cap / load * rng.uniform(0.1, 2), 2)} * serve"
    return line(load, "serve", cost, decisions={"serve": SWITCH}), {"x": (0, 2 * cap + 400)}


def two_regimes(rng):
    """Service slows as the queue grows, and may pick up again."""
    up, slowing = _share(rng, 0.3, 0.8), round(10 ** rng.uniform(-3, -1), 5)
    gain = round(slowing * 10 ** rng.uniform(-2, -0.5), 8) if rng.random() < 0.75 else 0
    model = line(up, f"1 / (1 + {slowing} * x) + {gain} * x")
    if not gain:
        return model, inf
    top = int(3 * up / gain) + 2000
    return model, _birth_and_death(up, lambda x: 1 / (1 + slowing * x) + gain * x, lambda x: x, top)


def quota(rng):
    weeks, most = int(rng.integers(3, 20)), _size(rng, 5, 120)
    wanted = int(weeks * most * rng.uniform(0.5, 1.1))
    penalty = int(wanted * rng.uniform(0.5, 5))
    model = lpmdp.Periods(
        stages=weeks,
        state={"x": {"min": 0}},
        decisions={"make": {"min": 0, "max": most}},
        update={"x": "x + make"},
        costs={"work": "make"},
        terminal_cost=f"{penalty} * (x < {wanted})",
    )
    return model, min(wanted, penalty) if wanted <= weeks * most else penalty


def routing(rng):
    """A slow server that is cheap to wait for is used far out, and only there."""
    slow = _share(rng, 0.1, 0.5)
    model = lpmdp.Events(
        state={"x": {"min": 0}, "y": {"min": 0}},
        decisions={"to": SWITCH},
        events={
            "arrival": {
                "rate": round(_share(rng, 0.4, 0.7) * (1 + slow), 3),
                "update": {"x": "x + 1 - to", "y": "y + to"},
            },
            "fast": {"when": "x > 0", "rate": 1, "update": {"x": "x - 1"}},
            "slow": {"when": "y > 0", "rate": slow, "update": {"y": "y - 1"}},
        },
        costs={"waiting": f"x + {_share(rng, 0.03, 0.5)} * y"},
    )
    return model, {"x": (0, 90), "y": (0, 200)}


def rule_gives_up(rng):
    """The only action that is allowed changes far out."""
    load, level, speed = _share(rng, 0.3, 0.8), _size(rng, 20, 3000), float(rng.choice([0, 0.2, 2]))
    model = line(load, f"1 if x < {level} else {speed}")
    if speed <= load:
        return model, inf
    return model, _birth_and_death(load, lambda x: np.where(x < level, 1, speed), lambda x: x, level + 500)


FAMILIES = (
    *(far_start, far_reward, far_penalty, rates_by_state, large_batches),
    *(capped_cost, two_regimes, quota, routing, rule_gives_up),
)


def outcome(seed):
    """The family, and "right", "unstable", "no estimate", "refused", or a fault in capitals."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    model, truth, *twin = family(rng)
    boxed = in_box(twin[0] if twin else model, truth) if isinstance(truth, dict) else None
    truth = boxed.mdp.sign * boxed.cost if boxed else truth
    try:
        solution = lpmdp.solve(model, method="pi", tolerance=10.0 ** -rng.choice([3, 6, 8]), time_limit=30)
    except lpmdp.LpmdpError as error:
        if isinstance(error, UnstableError) and not isinstance(error, UnsettledError):
            return family.__name__, "unstable" if truth == inf else "FALSE VERDICT"
        return family.__name__, "refused"
    if solution.error_estimate == inf or not solution.converged:
        return family.__name__, "no estimate"
    if not abs(solution.cost - truth) <= solution.error_estimate + 3e-9 * abs(solution.cost) + 1e-11:
        return family.__name__, "WRONG COST"
    return family.__name__, "WRONG ACTION" if boxed and _worst_loss(solution, boxed) > 1e-4 else "right"


def _worst_loss(solution, boxed):
    """Of a trusted action, in the inner part of the large box."""
    mdp, reading = boxed.mdp, solution.reading
    places = mdp.states.locate(tuple(reading.expansion.points))
    inner = mdp.states.within([(2 * low // 3, 2 * high // 3) for low, high in mdp.states.box])
    checked = reading.trusted & (places >= 0) & inner[places]
    wanted = np.zeros(mdp.size, dtype=int)
    wanted[places[checked]] = solution.policy.actions[checked]
    return boxed.reduced_costs()[mdp.pairs_of(wanted)[places[checked]]].max(initial=0)
