"""Seeded awkward MDPs that end, and their optima by brute force in fractions, written without lpmdp."""

from fractions import Fraction
from itertools import product
from math import inf, nan

import numpy as np

COLUMNS = ("state", "action", "next_state", "probability", "cost", "risk")
SPLITS = ([8], [8], [4, 4], [1, 7], [2, 3, 3])


def awkward_rows(seed, size=4, scales=(1,)):
    """Free cycles, traps, ties and costs of both signs are all likely. State `size` has ended."""
    random, rows = np.random.default_rng(seed), []
    costs = [[0, 0, 0, 1, 2, 5], [0, 0, 1, 3, 4, 6, -1, -2], [1, 2, 3, 7]][seed % 3]
    for state in range(size):
        for action in range(random.integers(1, 4)):
            eighths = SPLITS[random.integers(len(SPLITS))]
            targets = random.choice(size + 1, len(eighths), replace=False).tolist()
            cost, risk = float(random.choice(costs) * random.choice(scales)), int(random.integers(3))
            rows += [(state, action, t, k / 8, cost, risk) for t, k in zip(targets, eighths, strict=True)]
    return [*rows, (size, 0, size, 1.0, 0.0, 0)]


def pairs_of(rows, column=4):
    """For each state and action: the cost, and the probability of each next state."""
    pairs = {}
    for row in rows:
        _, moves = pairs.setdefault(row[0], {}).setdefault(row[1], (Fraction(row[column]), {}))
        moves[row[2]] = Fraction(row[3])
    return pairs


def solve_exactly(matrix, rhs):
    rows = [[*map(Fraction, row), Fraction(b)] for row, b in zip(matrix, rhs, strict=True)]
    for k in range(len(rows)):
        pivot = next(i for i in range(k, len(rows)) if rows[i][k])
        rows[k], rows[pivot] = rows[pivot], rows[k]
        top = [x / rows[k][k] for x in rows[k]]
        rows = [
            top if i == k else [x - r[k] * y for x, y in zip(r, top, strict=True)] for i, r in enumerate(rows)
        ]
    return [row[-1] for row in rows]


def policy_totals(pairs, policy):
    """Each state's total, and the mean cost of each recurrent class that is not free."""
    states = range(len(pairs))
    cost, moves = zip(*(pairs[s][policy[s]] for s in states), strict=True)
    reach = [{s, *moves[s]} for s in states]
    for _ in states:
        reach = [set().union(*(reach[t] for t in reach[s])) for s in states]
    recurrent = {s for s in states if all(s in reach[t] for t in reach[s])}
    means = []
    for members in {tuple(sorted(reach[s])) for s in recurrent if cost[s]}:
        balance = [[moves[i].get(j, 0) - (i == j) for i in members] for j in members[1:]]
        shares = solve_exactly([[1] * len(members), *balance], [1] + [0] * len(balance))
        means.append(sum(share * cost[s] for share, s in zip(shares, members, strict=True)))
    matrix = [[(s == t) - (s not in recurrent) * moves[s].get(t, 0) for t in states] for s in states]
    totals = solve_exactly(matrix, [0 if s in recurrent else cost[s] for s in states])
    for s in states:
        if signs := {cost[t] > 0 for t in reach[s] & recurrent if cost[t]}:
            totals[s] = nan if len(signs) == 2 else inf if True in signs else -inf
    return totals, means


def every_policy(pairs):
    return product(*(pairs[state] for state in range(len(pairs))))


def least_totals(rows):
    """Each state's least total, or the word for what is wrong with the model."""
    pairs = pairs_of(rows)
    totals, means = zip(*(policy_totals(pairs, policy) for policy in every_policy(pairs)), strict=True)
    cheapest = min((mean for some in means for mean in some), default=1)
    if cheapest <= 0:
        return "minus infinity" if cheapest else "undefined"
    best = [min(x if x == x else inf for x in column) for column in zip(*totals, strict=True)]
    return "is infinite" if best[0] == inf else best


def staged_values(rows, count, factor, terminal):
    """values[stage][state], by the recursion of the textbooks."""
    pairs, values = pairs_of(rows), [[Fraction(x) for x in terminal]]
    for _ in range(count):
        later = [Fraction(factor) * value for value in values[0]]
        options = [pairs[state].values() for state in range(len(pairs))]
        values.insert(0, [min(c + sum(p * later[t] for t, p in to.items()) for c, to in o) for o in options])
    return values
