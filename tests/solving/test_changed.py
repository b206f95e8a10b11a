"""Changed LPs and restricted policies, against enumeration, closed forms and dense LPs written here."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import lpmdp
from lpmdp import progress
from lpmdp.lp import highs
from lpmdp.lp.highs import Answer
from lpmdp.truncation.likely import LikelyStates
from tests.support import every_policy, random_table

STATES, ACTIONS = 4, 3


def dense(seed, factor=None):
    """A table in which every state leads to every other, with the measure `use`."""
    random = np.random.default_rng(seed)
    moves = random.dirichlet(np.full(STATES, 0.7), (STATES, ACTIONS))
    cost, use = random.integers(0, 10, (2, STATES, ACTIONS)).astype(float)
    rows = [
        {
            "state": s,
            "action": a,
            "next_state": j,
            "probability": moves[s, a, j],
            "cost": cost[s, a],
            "use": use[s, a],
        }
        for s, a, j in np.ndindex(moves.shape)
    ]
    return lpmdp.MDP.from_transitions(rows, discount_factor=factor), rows


def enumerated(rows, factor):
    """Each deterministic policy's cost and mean use, from state 0."""
    cost, use = (
        every_policy(
            [(r["state"], r["action"], r["next_state"], r["probability"], r[key]) for r in rows], factor
        )
        for key in ("cost", "use")
    )
    return {own: (cost[own][0], use[own][0] * (1 - (factor or 0))) for own in cost}


def binding(policies):
    """A bound between the least use and that of the cheapest policy."""
    return 0.6 * min(policies.values())[1] + 0.4 * min(use for _, use in policies.values()) + 1e-6


def is_monotone(policy):
    return list(policy) in (sorted(policy), sorted(policy, reverse=True))


@pytest.mark.parametrize("seed", range(8))
def test_restricted_policies_are_the_best_of_all_that_can_be_listed(seed):
    factor = (None, 0.8)[seed % 2]
    model, rows = dense(seed, factor)
    policies = enumerated(rows, factor)
    bound = binding(policies)
    model = model.replace(constraints=[{"measure": "use", "at_most": bound}])
    free, kept = (
        lpmdp.solve(model, method="pi").cost,
        {own: x for own, (x, use) in policies.items() if use <= bound},
    )
    solution = lpmdp.solve(model, deterministic=True)
    assert solution.cost == pytest.approx(min(kept.values()), rel=2e-6)
    assert solution.restriction_price == pytest.approx(solution.cost - free, abs=1e-7)
    assert (solution.converged, solution.policy.randomised) == (True, {})
    if monotone := [x for own, x in kept.items() if is_monotone(own)]:
        assert lpmdp.solve(model, monotone={"action": "state"}).cost == pytest.approx(min(monotone), rel=2e-6)
    else:
        with pytest.raises(lpmdp.InfeasibleError, match="No monotone policy"):
            lpmdp.solve(model, monotone={"action": "state"})


@pytest.mark.parametrize("seed", range(4))
def test_a_variable_that_buys_room_agrees_with_the_mixture_of_all_policies(seed):
    factor = (None, 0.8)[seed % 2]
    model, rows = dense(seed, factor)
    costs, uses = np.array(list((policies := enumerated(rows, factor)).values())).T
    bound = binding(policies)
    truth = linprog(
        [*costs, 0.4],
        [[*uses, -1]],
        [bound],
        [[1] * len(costs) + [0]],
        [1],
        [(0, None)] * len(costs) + [(0, 0.2)],
    )

    def extend(lp):
        lp.extra = pyo.Var(bounds=(0, 0.2))
        lp.room = pyo.Constraint(expr=lp.measure["use"] <= bound + lp.extra)
        lp.cost.set_value(lp.cost.expr + 0.4 * lp.extra + 1)

    solution = lpmdp.solve(model, extend=extend)
    lp = solution.lp_model
    assert solution.cost == pytest.approx(truth.fun + 1, rel=1e-8) == pyo.value(lp.cost)
    assert solution.variables == pytest.approx({"extra": truth.x[-1]}, abs=1e-7)
    assert solution.prices["room"] == pytest.approx(-truth.ineqlin.marginals[0], abs=1e-6)
    assert solution.model_cost == pytest.approx(lpmdp.evaluate(model, solution).cost)
    for pair in lp.pairs:  # The duals in the model are feasible, and complementary to its variables.
        terms = {row: pyo.differentiate(row.body, wrt=lp.occupation[pair]) for row in lp.dual}
        reduced = lp.cost_rate[pair] - sum(lp.dual[row] * term for row, term in terms.items())
        assert reduced > -1e-7
        assert reduced * lp.occupation[pair].value < 1e-7


def threshold_reward(level):
    """Of admission, by the birth and death chain: the reward and the mean length."""
    shares = 0.9 ** np.arange(level + 1) / np.sum(0.9 ** np.arange(level + 1))
    return 18 * (1 - shares[-1]) - shares @ np.arange(level + 1), shares @ np.arange(level + 1)


def short(lp):
    lp.short = pyo.Constraint(expr=lp.measure["waiting"] <= 1.7)


def threshold(lp):
    short(lp)
    lp.open = pyo.Var(lp.states, domain=pyo.Binary)
    lp.link = pyo.Constraint(
        lp.pairs,
        rule=lambda lp, j, door: lp.occupation[j, door] <= (lp.open[j] if door == "open" else 1 - lp.open[j]),
    )
    lp.order = pyo.Constraint(lp.states - {0}, rule=lambda lp, j: lp.open[j] <= lp.open[j - 1])


def test_a_row_gives_the_mixture_of_two_thresholds_and_its_own_sentence():
    (low, few), (high, many) = threshold_reward(3), threshold_reward(4)
    price = (high - low) / (many - few)
    solution = lpmdp.solve(lpmdp.load("admission"), extend=short)
    assert solution.cost == pytest.approx(low + price * (1.7 - few), rel=1e-9)
    assert solution.prices == pytest.approx({"short": price})
    assert "'shut' if jobs >= 4" in str(solution)
    assert solution.filled_states[:2] == [(5,), (6,)]


def test_binaries_decide_unvisited_states_too():
    model = lpmdp.load("admission").replace(truncation={"jobs": [0, 30]})
    lp = lpmdp.formulate(model, "textbook")
    threshold(lp)
    lp.del_component("dual")
    pyo.SolverFactory("highs").solve(lp)
    for result in (lpmdp.solve(lpmdp.load("admission"), extend=threshold), lpmdp.recover(lp)):
        assert result.cost == pytest.approx(threshold_reward(3)[0], rel=1e-9)
        assert [result.policy[jobs] for jobs in range(2, 8)] == ["open"] + ["shut"] * 5
        assert "'shut' if jobs >= 3" in str(result)
        assert "filled in" in str(result)
        assert "changes the answer" not in str(result)


def test_the_box_grows_for_the_changed_objective():
    """A base stock z costs z - r (1 - r^z) / (1 - r) + b r^(z + 1) / (1 - r) at the load r."""
    costs = [z - 4 * (1 - 0.8**z) + 29 * 4 * 0.8**z for z in range(40)]
    solution = lpmdp.solve(
        lpmdp.load("backorder-one-product"),
        extend=lambda lp: lp.cost.set_value(lp.cost.expr + 20 * lp.expected(lambda x1: max(-x1, 0))),
    )
    assert solution.hedging_point == (np.argmin(costs),) == (15,)
    assert abs(solution.cost - min(costs)) <= solution.error_estimate < 1e-6


def test_a_wrong_answer_of_the_solver_is_not_believed(monkeypatch):
    model, honest = dense(1)[0], highs.solve

    def wrong(model, options):
        answer = honest(model, options)
        return Answer(answer.status, answer.primal[::-1], answer.duals, 0.0)

    def many_rows(lp):
        lp.tries = pyo.Constraint(lp.pairs, range(3), rule=lambda lp, s, a, _: lp.occupation[s, a] >= 0.01)

    truth = lpmdp.solve(model, method="pi").cost
    assert lpmdp.solve(model, extend=many_rows).cost > truth
    monkeypatch.setattr(highs, "solve", wrong)
    solution = lpmdp.solve(model, extend=lambda lp: None)
    assert solution.cost == pytest.approx(truth)
    assert "did not survive" in " ".join(solution.notes)
    with pytest.raises(lpmdp.SolverError, match="not the occupation of its own policy"):
        lpmdp.solve(model, extend=many_rows)


def in_steps(lp):
    lp.size = pyo.Var(within=pyo.RangeSet(0, 10, 5))
    lp.enough = pyo.Constraint(expr=lp.size >= 2)


def unbounded(lp):
    lp.gain = pyo.Var(within=pyo.NonNegativeReals)
    lp.cost.set_value(lp.cost.expr - lp.gain)


@pytest.mark.parametrize(
    ("extend", "error", "words"),
    [
        (lambda lp: 1 / 0, lpmdp.InputError, "extend failed at line .* ZeroDivisionError"),
        (lambda lp: lp.expected(lambda stat: 1), lpmdp.InputError, "Did you mean 'state'"),
        (lambda lp: lp.cost.expr <= 1, lpmdp.InputError, "What it returns is not used"),
        (lambda lp: pyo.Constraint(expr=lp.cost.expr <= 1), lpmdp.InputError, "What it returns is not used"),
        (in_steps, lpmdp.InputError, "The domain of size has gaps"),
        (unbounded, lpmdp.InputError, "unbounded"),
        (
            lambda lp: lp.add_component("no", pyo.Constraint(expr=lp.measure["cost"] <= 1)),
            lpmdp.InfeasibleError,
            "the constraint no: the best attainable is 1666.67",
        ),
        (lambda lp: lp.cost.set_value(lp.cost.expr**2), lpmdp.InputError, "cost is not linear"),
        (lambda lp: lp.mass.deactivate(), lpmdp.InputError, "balance or mass"),
        (lambda lp: lp.cost.deactivate(), lpmdp.InputError, "one active objective"),
    ],
)
def test_a_function_that_breaks_the_model_gets_a_clear_error(extend, error, words):
    with pytest.raises(error, match=words):
        lpmdp.solve(lpmdp.load("maintenance"), extend=extend)


def test_the_sets_and_params_restate_the_balance():
    lp = lpmdp.solve(dense(2)[0], extend=lambda lp: None).lp_model
    for state in lp.states:
        flows = [(move, lp.rate[move] * lp.occupation[move[:2]].value) for move in lp.moves]
        assert sum(x * ((move[0] == state) - (move[2] == state)) for move, x in flows) == pytest.approx(
            0, abs=1e-12
        )
        assert lp.pairs_where(lambda state, wanted=state: state == wanted) == [
            (state, a) for a in lp.actions_in(state)
        ]
    assert sum(lp.cost_rate[pair] * lp.occupation[pair].value for pair in lp.pairs) == pytest.approx(
        pyo.value(lp.cost)
    )


def test_the_flags(cli):
    facts = cli(
        "solve", "admission", "--constraint", "waiting <= 1.7", "--monotone", "door:jobs", "--json"
    ).json
    assert facts["cost"] == pytest.approx(threshold_reward(3)[0])
    assert (facts["solver_gap"] < 1e-4, facts["restriction_price"] > 0.3) == (True, True)
    assert "Did you mean 'jobs'" in cli("solve", "admission", "--monotone", "door:job").err
    assert "DECISION:VARIABLE" in cli("solve", "admission", "--monotone", "door").err
    assert "several grids" in cli("solve", "fluid-one-part", "--deterministic").err


def with_use(rows, **keys):
    names = ("state", "action", "next_state", "probability", "cost", "use")
    return lpmdp.MDP.from_transitions([dict(zip(names, row, strict=True)) for row in rows], **keys)


def test_a_restricted_policy_is_found_where_no_stationary_policy_attains_the_relaxation():
    """The relaxation stays in state 0 for ever with chance one half, and else leaves it."""
    rows = [(0, "stay", 0, 1, 0, 2), (0, "leave", 1, 1, 0, 0), (1, "stay", 1, 1, 4, 0)]
    model = with_use(rows, constraints=[{"measure": "use", "at_most": 1}])
    solution = lpmdp.solve(model, deterministic=True)
    assert (solution.cost, solution.restriction_price, solution.converged) == pytest.approx((4, 2, True))


def test_a_restricted_policy_is_found_beside_a_free_cycle():
    rows = [(0, "cheap", 2, 1, 1, 2), (0, "on", 1, 1, 3, 0), (1, "back", 0, 1, 0, 0), (1, "off", 2, 1, 1, 0)]
    rows += [(0, "round", 3, 1, 0, 0), (3, "back", 0, 1, 0, 0), (2, "on", 4, 1, 0, 0)]
    model = with_use(rows, total=True, constraints=[{"measure": "use", "at_least": 1}])
    assert lpmdp.solve(model, deterministic=True).cost == pytest.approx(1)
    rows[0] = (0, "cheap", 2, 1, 5, 2)
    model = with_use(rows, total=True, constraints=[{"measure": "use", "at_least": 1}])
    assert lpmdp.solve(model, deterministic=True).cost == pytest.approx(5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_sparse_tables_agree_with_enumeration(seed):
    factor, rows = (None, None, 0.8)[seed % 3], random_table(seed, multichain=seed % 3 == 1)
    uses = np.random.default_rng(seed).integers(0, 6, (5, 3)).astype(float)
    rows = [(*row, uses[row[:2]]) for row in rows]
    cost, use = (every_policy([(*row[:4], row[k]) for row in rows], factor) for k in (4, 5))
    policies = {own: (cost[own][0], use[own][0] * (1 - (factor or 0))) for own in cost}
    bound = binding(policies) + 1e-3
    model = with_use(rows, discount_factor=factor, constraints=[{"measure": "use", "at_most": bound}])
    best = min(x for x, used in policies.values() if used <= bound)
    assert lpmdp.solve(model, deterministic=True).cost == pytest.approx(best, rel=2e-6, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["appsi_highs", "cbc", "glpk"])
def test_other_solvers_find_the_best_integer(solver):
    if not pyo.SolverFactory(solver).available(exception_flag=False):
        pytest.skip(f"{solver} is not installed")

    def rented(lp):
        lp.room = pyo.Var(domain=pyo.NonNegativeIntegers)
        lp.fits = pyo.Constraint(expr=lp.measure["waiting"] <= lp.room)
        lp.cost.set_value(lp.cost.expr - lp.room)

    (low, few), (high, many) = threshold_reward(4), threshold_reward(5)
    solution = lpmdp.solve(lpmdp.load("admission"), extend=rented, solver=solver)
    assert solution.cost == pytest.approx(low + (high - low) * (2 - few) / (many - few) - 2, rel=1e-8)


def test_the_result_survives_pickling_and_the_loss_of_components():
    def extend(lp):
        lp.del_component("dual")
        lp.rate = pyo.Var(bounds=(1, 2))
        lp.cost.set_value(lp.cost.expr + lp.rate)

    model, rows = dense(0)
    model = model.replace(constraints=[{"measure": "use", "at_most": binding(enumerated(rows, None))}])
    plain, solution = lpmdp.solve(model), lpmdp.solve(model, extend=extend)
    copy = pickle.loads(pickle.dumps(solution))
    assert (str(copy), copy.to_dict()) == (str(solution), solution.to_dict())
    assert copy.variables == {"rate": 1}
    assert copy.constraints[0].shadow_price == pytest.approx(plain.constraints[0].shadow_price)
    with pytest.raises(lpmdp.InputError, match="pickled"):
        _ = copy.lp_model
    with pytest.raises(lpmdp.InputError, match="model's own LP"):
        lpmdp.explain(solution)
    assert lpmdp.solve(model, extend=lambda lp: lp.del_component("side")).constraints[0].shadow_price == 0
    assert "nan" not in str(lpmdp.solve(model, deterministic=True))


def test_a_row_that_no_values_can_keep_needs_no_solver(monkeypatch):
    monkeypatch.setattr(highs, "solve", None)
    with pytest.raises(lpmdp.InfeasibleError, match=r"constraint no: .* by at least 1\."):
        lpmdp.solve(
            lpmdp.load("maintenance"),
            extend=lambda lp: lp.add_component("no", pyo.Constraint(expr=lp.measure["cost"] <= -1)),
        )


@pytest.mark.slow
def test_an_objective_that_rewards_an_endless_queue_is_refused():
    with pytest.raises(lpmdp.InputError, match="appears to be unbounded"):
        lpmdp.solve(lpmdp.load("tandem"), extend=lambda lp: lp.cost.set_value(-lp.measure["holding"]))


def test_a_solve_that_is_stopped_gives_a_policy_of_the_changed_problem_or_none(monkeypatch):
    def stop(*_):
        raise progress.OutOfTime("growing")

    monkeypatch.setattr(LikelyStates, "after", stop)
    model = lpmdp.load("admission")
    solution = lpmdp.solve(
        model, extend=lambda lp: lp.cost.set_value(lp.measure["turned_away"]), time_limit=60
    )
    assert (solution.cost, solution.converged) == (pytest.approx(1), False)
    assert "NOT CONVERGED" in str(solution)
    model = model.replace(constraints=[{"measure": "waiting", "at_most": 1.7}])
    with pytest.raises(lpmdp.ConvergenceError, match="time limit"):
        lpmdp.solve(model, deterministic=True, time_limit=60)


def test_no_policy_rests_where_a_row_counts_its_time():
    rows = [(0, "idle", 0, 1, 0, 1), (0, "quick", 1, 1, 2, 4), (0, "clean", 1, 1, 10, 0)]
    model = with_use(rows, total=True)

    def extend(lp):
        lp.permit = pyo.Var(domain=pyo.Binary)
        lp.limit = pyo.Constraint(expr=lp.measure["use"] <= 2 + 2 * lp.permit)
        lp.cost.set_value(lp.cost.expr + lp.permit)

    solution = lpmdp.solve(model, extend=extend)
    assert (solution.cost, solution.converged) == (pytest.approx(3), True)
    model = model.replace(constraints=[{"measure": "use", "at_most": 2}])
    assert lpmdp.solve(model, deterministic=True).cost == pytest.approx(10)
