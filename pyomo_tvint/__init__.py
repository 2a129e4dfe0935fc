"""Integer optimal control with switching costs: minimize F(u) + beta * TV(u).

Importing the package registers the solvers ``tvint_tr`` and ``tvint_pg`` and the transformation
``tvint.mip`` with Pyomo.
"""

from . import migration  # noqa: F401 (it lets old pickles load)
from .errors import ModelError
from .modelling import mip  # noqa: F401 (they register the plugins)
from .modelling.block import TVControl
from .modelling.interpolant import interpolant
from .reports.comparison import compare
from .reports.frame import to_frame
from .reports.optimality import check_optimality
from .reports.plots import plot
from .solvers import legacy  # noqa: F401 (they register the plugins)
from .solvers.arrays import minimize
from .solvers.rounding import round_relaxed
from .subproblem.linear import solve_subproblem
from .version import __version__

__all__ = [
    "ModelError",
    "TVControl",
    "__version__",
    "check_optimality",
    "compare",
    "interpolant",
    "minimize",
    "plot",
    "round_relaxed",
    "solve_subproblem",
    "to_frame",
]
