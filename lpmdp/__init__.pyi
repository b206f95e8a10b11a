from .analysis.chains import chain_structure as chain_structure
from .analysis.compare import compare as compare
from .analysis.crosscheck import crosscheck as crosscheck
from .analysis.explain import explain as explain
from .analysis.prices import frontier as frontier
from .analysis.prices import sensitivity as sensitivity
from .analysis.simulate import simulate as simulate
from .base.parameters import Constraint as Constraint
from .batch.bench import bench as bench
from .batch.scores import score as score
from .batch.suites import generate as generate
from .batch.sweeps import sweep as sweep
from .errors import ConvergenceError as ConvergenceError
from .errors import InfeasibleError as InfeasibleError
from .errors import InputError as InputError
from .errors import LpmdpError as LpmdpError
from .errors import SolveError as SolveError
from .errors import SolverError as SolverError
from .files.exports import export as export
from .files.instances import load as load
from .grading.evaluate import evaluate as evaluate
from .gym import environment as environment
from .papers.fill_rate import base_stock_for_fill_rate as base_stock_for_fill_rate
from .papers.formulas import backorder as backorder
from .papers.formulas import fluid as fluid
from .papers.formulas import lost_sales as lost_sales
from .planning.plan import plan as plan
from .proofs.certificates import certify as certify
from .proofs.certificates import verify as verify
from .solving.formulate import formulate as formulate
from .solving.formulate import recover as recover
from .solving.results import Evaluation as Evaluation
from .solving.solution import Solution as Solution
from .solving.solve import solve as solve
from .systems.backorder.parameters import Product as Product
from .systems.backorder.system import Backorder as Backorder
from .systems.declared.system import Events as Events
from .systems.declared.system import Periods as Periods
from .systems.fluid.system import Fluid as Fluid
from .systems.lost_sales.system import LostSales as LostSales
from .systems.table.system import MDP as MDP

__version__: str
__all__ = [
    "MDP",
    "Backorder",
    "Constraint",
    "ConvergenceError",
    "Evaluation",
    "Events",
    "Fluid",
    "InfeasibleError",
    "InputError",
    "LostSales",
    "LpmdpError",
    "Periods",
    "Product",
    "Solution",
    "SolveError",
    "SolverError",
    "backorder",
    "base_stock_for_fill_rate",
    "bench",
    "certify",
    "chain_structure",
    "compare",
    "crosscheck",
    "environment",
    "evaluate",
    "explain",
    "export",
    "fluid",
    "formulate",
    "frontier",
    "generate",
    "load",
    "lost_sales",
    "plan",
    "recover",
    "score",
    "sensitivity",
    "simulate",
    "solve",
    "sweep",
    "verify",
]
