"""Integer optimal control with switching costs: minimize F(u) + beta * TV(u).

Importing the package registers the solvers ``tvint_tr`` and ``tvint_pg`` and the transformation
``tvint.mip`` with Pyomo.
"""

from .errors import ModelError
from .interface import legacy, mip  # noqa: F401 (they register the plugins)
from .interface.arrays import minimize
from .interface.block import TVControl
from .interface.comparison import compare
from .interface.optimality import check_optimality
from .interface.plots import plot
from .subproblem.linear import solve_subproblem
from .version import __version__

__all__ = [
    "ModelError",
    "TVControl",
    "__version__",
    "check_optimality",
    "compare",
    "minimize",
    "plot",
    "solve_subproblem",
]
