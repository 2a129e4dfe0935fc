"""Plant models as their engineers write them, one to a file, on synthetic or published data.

Each file has:

build()   returns a Pyomo model with one active objective; its arguments change the size
BEST      the best feasible objective known for ``build()``, with the switching costs, or None
BOUND     a proved bound on that objective, or None
RELAXED   a local optimum of a continuous relaxation (no proof), or None
ORIGIN    how those three were obtained

The search's constants and the choice of its methods are judged on the models `TUNED_ON`. The others
are `REPORTED_ONLY`: a model leaves that list as soon as a change is made for its sake.
"""

import importlib
import pkgutil

NAMES = sorted(module.name for module in pkgutil.iter_modules(__path__))
REPORTED_ONLY = [
    *("cement_mill", "echo", "egerstedt", "fed_batch", "hybrid_ferry", "ice_bank"),
    *("lot_sizing", "microgrid", "ring_main", "three_tanks", "van_depot"),
]
TUNED_ON = [name for name in NAMES if name not in REPORTED_ONLY]


def load(name):
    return importlib.import_module(f"{__name__}.{name}")
