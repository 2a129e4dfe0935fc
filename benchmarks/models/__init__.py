"""Plant models as their engineers write them, one to a file, on synthetic or published data.

Each file has:

build()   returns a Pyomo model with one active objective; its arguments change the size
BEST      the best feasible objective known for ``build()``, with the switching costs, or None
BOUND     a proved bound on that objective, or None
RELAXED   a local optimum of a continuous relaxation (no proof), or None
ORIGIN    how those three were obtained

The search's constants and the choice of its methods are judged on the models `TUNED_ON`. The others
are `REPORTED_ONLY`: a model moves to the first list as soon as a change is made for its sake.
"""

import importlib
import pkgutil

NAMES = sorted(module.name for module in pkgutil.iter_modules(__path__))
TUNED_ON = [
    *("biogas_engines", "building", "chp", "cold_store_cycle", "cold_store_year", "commitment"),
    *("electric_car", "electrolyser", "f8", "fleet", "goddard", "heated_rod", "mill", "pumps_day"),
    *("supermarket", "tank_valve", "thermal_units", "unstable", "fuller", "gas_station"),
    *("car_park", "hybrid_bus", "tight_feeder"),
    *("factory_loads", "freezers", "hydro_cascade", "modulating_boilers", "waterworks"),
]
REPORTED_ONLY = [name for name in NAMES if name not in TUNED_ON]


def load(name):
    return importlib.import_module(f"{__name__}.{name}")
