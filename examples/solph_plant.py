"""A week of an engine, a boiler and a heat store in oemof.solph, solved through its own call.

It needs ``pip install oemof.solph``. All data is synthetic.
"""

import numpy as np
import pandas as pd
from oemof import solph
from oemof.solph import components as parts

import pyomo_tvint  # noqa: F401 (it registers the solver)


def build(hours=168):
    hour = np.arange(hours)
    price = 75 - 20 * np.cos(np.pi * hour / 12) - 22 * np.cos(np.pi * (hour - 1) / 6)
    price += 14 * np.sin(hour / 17)
    demand = 1.8 + 0.6 * np.cos(np.pi * (hour - 7) / 12)

    stamps = pd.date_range("2025-01-06", periods=hours + 1, freq="h")
    system = solph.EnergySystem(timeindex=stamps, infer_last_interval=False)
    gas, power, heat = (solph.Bus(label) for label in ("gas", "power", "heat"))
    rules = solph.NonConvex(minimum_uptime=4, minimum_downtime=3, startup_costs=50)
    switched = solph.Flow(nominal_capacity=3, minimum=0.5, nonconvex=rules)
    system.add(
        *(gas, power, heat),
        parts.Source("grid", outputs={gas: solph.Flow(variable_costs=46)}),
        parts.Sink("market", inputs={power: solph.Flow(variable_costs=-price)}),
        parts.Sink("town", inputs={heat: solph.Flow(nominal_capacity=1, fix=demand)}),
        parts.Source("boiler", outputs={heat: solph.Flow(variable_costs=50)}),
        parts.Converter(
            "engine",
            inputs={gas: solph.Flow()},
            outputs={heat: switched, power: solph.Flow()},
            conversion_factors={heat: 0.45, power: 0.42},
        ),
        parts.GenericStorage(
            "store",
            inputs={heat: solph.Flow()},
            outputs={heat: solph.Flow()},
            nominal_capacity=10,
            loss_rate=0.004,
        ),
    )
    return solph.Model(system)


if __name__ == "__main__":
    results = build().solve(solver="tvint_tr")
    print(f"J = {results['objective']:.2f}, with {results['startup'].sum().sum():.0f} starts")
    print(results["storage_content"].describe().round(2))
