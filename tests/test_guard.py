import inspect
import pickle

import pytest

import lpmdp
from lpmdp.solving import solve
from tests.support import backorder

MODEL = backorder((0.5, 1, 1, 10))
MODULES = [item for name in lpmdp.__all__ if inspect.ismodule(item := getattr(lpmdp, name))]
FUNCTIONS = [
    item
    for home in (lpmdp, *MODULES)
    for name in home.__all__
    if inspect.isfunction(item := getattr(home, name))
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_arguments_of_the_wrong_kind_are_input_errors(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    needed = [p for p in inspect.signature(function).parameters.values() if p.default is p.empty]
    for wrong in (1.5, len, [object()], {1: 2}):
        with pytest.raises(lpmdp.InputError):
            function(*(wrong for p in needed if p.kind == p.POSITIONAL_OR_KEYWORD))
    assert pickle.loads(pickle.dumps(function)) is function


def test_the_message_names_the_argument(tmp_path):
    with pytest.raises(lpmdp.InputError, match="model must be an lpmdp model, got function"):
        lpmdp.sweep(lambda: MODEL, tmp_path / "out.csv", vary={"products.1.demand_rate": [0.3]})
    with pytest.raises(lpmdp.InputError, match="vary must be a dict in which each item is a list"):
        lpmdp.sweep(MODEL, tmp_path / "out.csv", vary={"products.1.demand_rate": 0.3})
    with pytest.raises(lpmdp.InputError, match="products must be a list"):
        lpmdp.Fluid.external_resource(3, [1], [[0, 1], [1, 0]])
    with pytest.raises(lpmdp.InputError, match="needs a lost-sales model, got Backorder"):
        lpmdp.base_stock_for_fill_rate(MODEL, 0.9)


def test_a_fault_in_a_users_own_function_stays_as_it_is():
    with pytest.raises(AttributeError, match="nothing"):
        lpmdp.evaluate(MODEL, lambda state: state.nothing)


def test_exhausted_memory_is_a_solve_error(monkeypatch):
    monkeypatch.setattr(solve, "goal_for", lambda *_: bytearray(2**60))
    with pytest.raises(lpmdp.SolveError, match="solve ran out of memory"):
        lpmdp.solve(MODEL)


@pytest.mark.parametrize("command", [[], ["solve"]])
def test_help_shows_flags_without_a_value(cli, command):
    text = cli(*command, "--help").out
    assert "--help" in text
    assert "bool" not in text
