from lpmdp.errors import ConvergenceError as ConvergenceError
from lpmdp.errors import InfeasibleError as InfeasibleError
from lpmdp.errors import InputError as InputError
from lpmdp.errors import LpmdpError as LpmdpError
from lpmdp.errors import SolveError as SolveError
from lpmdp.errors import SolverError as SolverError
from lpmdp.files.certificates import certify as certify
from lpmdp.files.certificates import verify as verify
from lpmdp.files.exports import export as export
from lpmdp.files.instances import load as load
from lpmdp.files.suites import generate as generate
from lpmdp.files.suites import score as score
from lpmdp.files.sweeps import sweep as sweep
from lpmdp.studies.chains import chain_structure as chain_structure
from lpmdp.studies.compare import compare as compare
from lpmdp.studies.crosscheck import crosscheck as crosscheck
from lpmdp.studies.explain import explain as explain
from lpmdp.studies.fill_rate import base_stock_for_fill_rate as base_stock_for_fill_rate
from lpmdp.studies.formulate import formulate as formulate
from lpmdp.studies.formulate import recover as recover
from lpmdp.studies.prices import frontier as frontier
from lpmdp.studies.prices import sensitivity as sensitivity
from lpmdp.studies.results import Evaluation as Evaluation
from lpmdp.studies.results import Solution as Solution
from lpmdp.studies.rules import evaluate as evaluate
from lpmdp.studies.simulate import simulate as simulate
from lpmdp.studies.solve import solve as solve
from lpmdp.systems.backorder import closed_forms as backorder
from lpmdp.systems.backorder.parameters import Product as Product
from lpmdp.systems.backorder.system import Backorder as Backorder
from lpmdp.systems.fluid import closed_forms as fluid
from lpmdp.systems.fluid.system import Fluid as Fluid
from lpmdp.systems.lost_sales import closed_forms as lost_sales
from lpmdp.systems.lost_sales.system import LostSales as LostSales
from lpmdp.systems.parameters import Constraint as Constraint
from lpmdp.systems.table.system import MDP as MDP

__version__: str
__all__ = [
    "MDP",
    "Backorder",
    "Constraint",
    "ConvergenceError",
    "Evaluation",
    "Fluid",
    "InfeasibleError",
    "InputError",
    "LostSales",
    "LpmdpError",
    "Product",
    "Solution",
    "SolveError",
    "SolverError",
    "backorder",
    "base_stock_for_fill_rate",
    "certify",
    "chain_structure",
    "compare",
    "crosscheck",
    "evaluate",
    "explain",
    "export",
    "fluid",
    "formulate",
    "frontier",
    "generate",
    "load",
    "lost_sales",
    "recover",
    "score",
    "sensitivity",
    "simulate",
    "solve",
    "sweep",
    "verify",
]
