import pytest

import lpmdp

PUMP = """// A pump
@type: MDP
@parameters

@reward_models
cost output\x20
@nr_states
2
@nr_choices
3
@model
state 0 [1, 1] "as new" init
//[leak=0]
\taction run [0, 0]
\t\t0 : 3/4
\t\t1 : 0.25
state 1 [2, 0]
\taction run [3, 0.9]
\t\t1 : 1
\taction service [4, 0]
\t\t0 : 1
"""
CHAIN = """@type: {}
@reward_models
time
@model
state 0 !1 [2]
action 0 [0]
1 : 1
state 1 !{} [6] init
action 0 [1]
0 : {}
1 : {}
"""


@pytest.fixture
def solved(tmp_path):
    def solve(text, **keys):
        (tmp_path / "model.drn").write_text(text)
        return lpmdp.solve(lpmdp.load(tmp_path / "model.drn", **keys), method="pi")

    return solve


@pytest.mark.parametrize(
    ("name", "sense", "optimum"),
    [("cost", None, 2), ("cost", "maximise", 5), ("output", "max", 0.9), ("output", None, 0.8)],
)
def test_the_choice_of_reward_model_and_sense(solved, name, sense, optimum):
    solution = solved(PUMP, reward_model=name, sense=sense)
    assert abs(solution.cost - optimum) < 1e-12
    assert any("is minimised" in note for note in solution.notes) == (optimum == 0.8)


def test_the_other_reward_models_are_measures(solved):
    assert abs(solved(PUMP, reward_model="cost").measures["output"] - 0.8) < 1e-12
    assert abs(solved(PUMP, reward_model="output").measures["cost_model"] - 2) < 1e-12


def test_a_reward_model_without_a_name(solved):
    assert abs(solved(PUMP.replace("cost output", " output"), reward_model="unnamed").cost - 2) < 1e-12


def test_two_choices_of_one_name_stay_two_actions(solved):
    assert solved(PUMP.replace("service", "run"), reward_model="cost").policy[1] == "run (2)"


def test_chains(solved):
    discrete = CHAIN.format("DTMC", 1, 0.5, 0.5)
    assert abs(solved(discrete).cost - (2 + 2 * 7) / 3) < 1e-12
    assert abs(solved(discrete, discount_factor=0).cost - 7) < 1e-12
    assert abs(solved(discrete, discount_factor=0, start="0").cost - 2) < 1e-12
    # State 1 has a quarter of the time, and earns 1 at each of 3 + 2 transitions in a unit of it.
    assert abs(solved(CHAIN.format("CTMC", 5, 3, 2)).cost - (0.75 * 2 + 0.25 * (6 + 5))) < 1e-12


ROWS = [("a", "x", "b", 1, 3), ("a", "y", "a", 1, 2), ("b", "x", "a", 0.5, 4), ("b", "x", "b", 0.5, 4)]
LABELS = ("state", "action", "next_state")


@pytest.mark.parametrize(
    ("columns", "keys"),
    [
        (("probability", "cost"), {}),
        (("probability", "reward"), {"discount_factor": 0.9, "start": "b"}),
        (("probability", "cost"), {"stages": 3}),
        (("rate", "reward_rate"), {}),
        (("rate", "cost_rate"), {"discount_rate": 0.1, "start": "b"}),
    ],
)
def test_an_export_is_read_back_with_its_optimum(tmp_path, columns, keys):
    model = lpmdp.MDP.from_transitions(ROWS, (*LABELS, *columns), **keys)
    lpmdp.export(model, tmp_path / "model.drn")
    costs = [lpmdp.solve(each, method="pi").cost for each in (model, lpmdp.load(tmp_path / "model.drn"))]
    assert abs(costs[0] - costs[1]) < 1e-10


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("MDP", "POMDP", "@type is POMDP"),
        ("@parameters\n", "@parameters\np q", "has parameters"),
        ("@model", "", "@model"),
        ("\taction service [4, 0]\n\t\t0 : 1\n", "", "@nr_choices is 3, but the file has 2"),
        ("\t\t0 : 1\n", "", "line 20: the action has no transitions"),
        ("0 : 1\n", "2 : 1\n", "leads to state 2"),
        ("state 1", "state 0", "line 17: state 1 must come next"),
        ("[3, 0.9]", "[3, 0,9]", "line 18: there are 3 rewards"),
        ("0.25", "0,25", "line 16: '1 : 0,25' must look like"),
        ("0.25", "0.15", "line 14: state 0, action 'run': the probabilities sum to 0.9"),
        ("cost output", "time output", "Unknown reward model 'cost'"),
    ],
)
def test_faults_are_named(solved, old, new, message):
    with pytest.raises(lpmdp.InputError, match=rf"model\.drn: .*{message}"):
        solved(PUMP.replace(old, new), reward_model="cost")


def test_the_flags(cli, tmp_path):
    (tmp_path / "pump.drn").write_text(PUMP)
    assert "cost, output. Choose one with --reward-model" in cli("solve", "pump.drn").err
    flags = ["--reward-model", "output", "--sense", "maximise", "--method", "pi", "--json"]
    assert abs(cli("solve", "pump.drn", *flags).json["cost"] - 0.9) < 1e-12
    assert "only a DRN file" in cli("solve", "maintenance", *flags).err


def drn(tmp_path, kind, body, **keys):
    (tmp_path / "model.drn").write_text(
        f"@type: {kind}\n@reward_models\ncost\n@model\n" + body.replace("; ", "\n")
    )
    return lpmdp.solve(lpmdp.load(tmp_path / "model.drn", **keys), method="pi")


def test_until_a_label(tmp_path):
    body = (
        "state 0 [1] init; action try [0]; 0 : 0.5; 1 : 0.5; action crawl [0]; 0 : 0.75; 1 : 0.25; "
        "state 1 [1] done; action stay [0]; 1 : 1"
    )
    assert drn(tmp_path, "MDP", body, until="done").cost == pytest.approx(2)
    assert drn(tmp_path, "MDP", body, until="done", discount_factor=0.5).cost == pytest.approx(4 / 3)
    assert "'done' were not used" in drn(tmp_path, "MDP", body).notes[0]
    with pytest.raises(lpmdp.InputError, match="Did you mean 'done'"):
        drn(tmp_path, "MDP", body, until="donee")


def test_a_markov_automaton(tmp_path):
    """State 0 could wait for nothing, but an instant choice comes first. It costs 1 + 1/4 or 2/2."""
    body = (
        "state 0 !9 [0] init; action 0 [0]; 3 : 1; action 1 [1]; 2 : 1; action 2 [0]; 1 : 1; "
        "state 1 !2 [2]; action 0 [0]; 3 : 1; state 2 !4 [1]; action 0 [0]; 3 : 1; "
        "state 3 !1 [5] done; action 0 [0]; 0 : 1"
    )
    assert drn(tmp_path, "Markov Automaton", body, until="done").cost == pytest.approx(1)
    assert drn(tmp_path, "Markov Automaton", body).cost == pytest.approx(6 / 1.5)


@pytest.mark.parametrize(("column", "total"), [("cost", -2), ("reward", 3)])
@pytest.mark.parametrize("has_cycle", [False, True])
def test_a_total_with_negative_payoffs_is_exported_without_any(tmp_path, column, total, has_cycle):
    rows = [
        ("a", "up", "z", 1, 3),
        ("a", "down", "b", 1, -2),
        ("b", "rest", "c", 1, 0),
        ("c", "rest", "b", 1, 0),
    ]
    rows += [("b", "back", "a", 1, 5)] * (has_cycle and column == "cost")
    model = lpmdp.MDP.from_transitions(
        rows, ("state", "action", "next_state", "probability", column), total=True
    )
    lpmdp.export(model, path := tmp_path / "model.drn")
    assert lpmdp.solve(lpmdp.load(path), method="pi").cost == pytest.approx(total)
    # As in Storm, a policy must reach the label: without the query, resting in b and c is made dear.
    query, *lines = path.read_text().splitlines()
    offset, sign = query.split()[4:6]
    path.write_text("\n".join(lines).replace("action 0 [0.0, 0.0]", "action 0 [0.0, 1e-9]"))
    shifted = lpmdp.load(path, reward_model="shifted", until="end")
    assert shifted.finite.cost.min() >= 0
    assert float(offset) + float(f"{sign}1") * lpmdp.solve(shifted, method="pi").cost == pytest.approx(total)
