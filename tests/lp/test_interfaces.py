"""Solvers other than HiGHS: each habit on an imitation, and the real packages where they are installed."""

from importlib.util import find_spec

import pyomo.environ as pyo
import pytest

import lpmdp
from tests.support import backorder

MODEL = lpmdp.load("maintenance")


class Imitation:
    """Pyomo's interface to HiGHS, under another name."""

    def __init__(self):
        self.real, self.calls, self.installed = pyo.SolverFactory("highs"), [], True

    def available(self, exception_flag):
        return self.installed

    def solve(self, model, options, load_solutions, **rest):
        print("A banner")
        self.calls.append(options)
        return type(self.real)().solve(model, load_solutions=load_solutions)


class Persistent(Imitation):
    def set_instance(self, model):
        self.model = model

    def solve(self, model, **arguments):
        return super().solve(self.model, **arguments)


class Silent(Imitation):
    def solve(self, model, **arguments):
        model.del_component("dual")
        return super().solve(model, **arguments)


class Declining(Imitation):
    def solve(self, model, **arguments):
        if hasattr(model, "dual"):
            raise NotImplementedError("get_duals")
        return super().solve(model, **arguments)


class Unlicensed(Imitation):
    def solve(self, model, **arguments):
        print("Error 1016: size limits exceeded")
        raise RuntimeError("The solver did not exit normally")


@pytest.fixture
def install(monkeypatch):
    class Factory(dict):
        __call__ = dict.__getitem__

    return lambda **solvers: monkeypatch.setattr(pyo, "SolverFactory", Factory(solvers))


def assert_right(solution):
    record = solution.to_dict()["lp"]
    assert (solution.method, solution.repaired_actions) == ("lp", 0)
    assert abs(record["cost"] - 5000 / 3) < 1e-4
    assert record["duality_gap"] < 1e-6


@pytest.mark.parametrize("kind", [Persistent, Silent, Declining])
def test_persistent_solvers_and_those_without_duals(kind, install, capsys):
    install(other=kind())
    assert_right(lpmdp.solve(MODEL, solver="other"))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("name", "option"), [("gurobi", "TimeLimit"), ("cplex_direct", "timelimit"), ("xpress", "timelimit")]
)
def test_the_time_limit_goes_in_the_solvers_own_option(name, option, install):
    install(**{name: (solver := Imitation())})
    lpmdp.solve(MODEL, solver=name, time_limit=1000)
    assert all(900 < options[option] <= 1000 for options in solver.calls)
    lpmdp.solve(MODEL, solver=name, time_limit=1000, solver_options={option: 7})
    assert solver.calls[-1] == {option: 7}


def test_a_python_package_stands_in_for_a_missing_program(install):
    program, package = Imitation(), Imitation()
    install(cplex=program, cplex_direct=package)
    program.installed = False
    assert_right(lpmdp.solve(MODEL, solver="cplex"))
    assert not program.calls
    package.installed = False
    with pytest.raises(lpmdp.InputError, match="pip install cplex"):
        lpmdp.solve(MODEL, solver="cplex")


def test_the_solvers_own_cause_is_passed_on(install):
    install(other=Unlicensed())
    with pytest.raises(lpmdp.SolverError, match="did not exit normally; Error 1016: size limits exceeded"):
        lpmdp.solve(MODEL, solver="other")


@pytest.mark.parametrize(
    ("family", "package"),
    [("gurobi", "gurobipy"), ("cplex", "cplex"), ("xpress", "xpress"), ("scip", "pyscipopt")],
)
def test_a_real_package(family, package, capfd):
    if not find_spec(package):
        pytest.skip(f"{package} is not installed")
    queue = backorder((0.3, 1, 1, 30), (0.6, 2, 1, 5), lower=[-8, -10], upper=[4, 4])
    for name in (family, f"{family}_persistent"):
        assert_right(lpmdp.solve(MODEL, solver=name, time_limit=600))
        assert lpmdp.solve(queue, solver=name).repaired_actions == 0
    with pytest.raises(lpmdp.SolverError, match=r"mistyped|control name|parameter name"):
        lpmdp.solve(MODEL, solver=f"{family}_direct", solver_options={"mistyped": 1})
    assert capfd.readouterr().out == ""
