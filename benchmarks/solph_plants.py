"""Heating plants as oemof.solph writes them: no block, and its own rows for starts and least runs.

All data is synthetic. `heat_plant` was used in tuning; no constant was set for its `VARIANTS`.
"""

import numpy as np
import pandas as pd
from oemof import solph
from oemof.solph import components as parts

GAS, GRID_FEE = 46, 38  # per MWh


def _series(hours):
    """The spot price per MWh, and the demand for heat in MW."""
    hour, noise = np.arange(8760), np.random.default_rng(7).normal(size=(2, 8760))
    price = 88 - 20 * np.cos(np.pi * hour / 12) - 22 * np.cos(np.pi * (hour - 1) / 6)
    price += 14 * np.sin(hour / 61) + 8 * noise[0] - 16 * (hour % 168 >= 120)
    season = 1.9 + 1.1 * np.cos(2 * np.pi * (hour + 1000) / 8760)
    swing = 0.3 * np.cos(np.pi * (hour - 7) / 12) + 0.15 * np.sin(hour / 25) + 0.04 * noise[1]
    return price[:hours], (season * (1 + swing))[:hours]


def _switched(size, least, up, down, start, running, **rules):
    times = {"minimum_uptime": up, "minimum_downtime": down}
    rules = solph.NonConvex(**times, startup_costs=start, activity_costs=running, **rules)
    return solph.Flow(nominal_capacity=size, minimum=least, nonconvex=rules)


def _store(label, bus, **given):
    usual = {"nominal_capacity": 12, "loss_rate": 0.004, "initial_storage_level": 0.5}
    flows = {"inputs": {bus: solph.Flow()}, "outputs": {bus: solph.Flow()}}
    return parts.GenericStorage(label, **flows, **usual | given)


def heat_plant(hours, stores=({},), has_offsets=False, **rules):
    """Two gas engines, a heat pump, a peak boiler and the `stores`.

    The large engine gets the further `rules`, and an efficiency by load if it `has_offsets`.
    """
    price, demand = _series(hours)
    stamps = pd.date_range("2025-01-01", periods=hours + 1, freq="h")
    system = solph.EnergySystem(timeindex=stamps, infer_last_interval=False)
    gas, sold, bought, heat = (solph.Bus(label) for label in ("gas", "sold", "bought", "heat"))
    kind, curve = parts.Converter, {"conversion_factors": {heat: 0.45, sold: 0.42}}
    if has_offsets:
        kind, curve = parts.OffsetConverter, {"conversion_factors": {gas: 2.0, sold: 0.98}}
        curve["normed_offsets"] = {gas: 0.22, sold: -0.05}
    system.add(
        *(gas, sold, bought, heat),
        parts.Source("gas_grid", outputs={gas: solph.Flow(variable_costs=GAS)}),
        parts.Source("purchase", outputs={bought: solph.Flow(variable_costs=price + GRID_FEE)}),
        parts.Sink("market", inputs={sold: solph.Flow(variable_costs=-price)}),
        parts.Sink("town", inputs={heat: solph.Flow(nominal_capacity=1, fix=demand)}),
        kind(
            label="large_engine",
            inputs={gas: solph.Flow()},
            outputs={heat: _switched(2.4, 0.5, 4, 3, 70, 14, **rules), sold: solph.Flow()},
            **curve,
        ),
        parts.Converter(
            "small_engine",
            inputs={gas: solph.Flow()},
            outputs={heat: _switched(1.3, 0.6, 3, 2, 30, 9), sold: solph.Flow()},
            conversion_factors={heat: 0.5, sold: 0.38},
        ),
        parts.Converter(
            "heat_pump",
            inputs={bought: solph.Flow()},
            outputs={heat: _switched(1.5, 0.4, 2, 1, 12, 3)},
            conversion_factors={heat: 2.9},
        ),
        parts.Converter(
            "boiler",
            inputs={gas: solph.Flow()},
            outputs={heat: solph.Flow(nominal_capacity=6)},
            conversion_factors={heat: 0.92},
        ),
        *(_store(f"store_{number}", heat, **given) for number, given in enumerate(stores)),
    )
    return solph.Model(system)


_LOSSES = {"inflow_conversion_factor": 0.95, "fixed_losses_absolute": 0.01, "balanced": False}
VARIANTS = {
    "at most 5 starts, costs for stops": {"maximum_startups": 5, "shutdown_costs": 15},
    "`OffsetConverter`": {"has_offsets": True},
    "charging losses, a free end": {"stores": [_LOSSES]},
    "a cyclic store": {"stores": [{"initial_storage_level": None}]},
    "the store's size by `Investment`": {
        "stores": [{"nominal_capacity": solph.Investment(ep_costs=25, maximum=40)}]
    },
    "two stores": {"stores": [{}, {"nominal_capacity": 4, "loss_rate": 0.001}]},
}
