"""Seeded random linear plants, and a check of every claim against a MILP that is written here.

A finding is a false statement: a wrong verdict, a bound beyond the optimum, or a schedule that
breaks a row or does not have the cost that is reported. ``pyomo_model(draw(family, seed))``
rebuilds a case, and ``python tests/differential.py FIRST COUNT [FAMILY ...]`` judges many.
"""

import itertools
import logging
import sys
from dataclasses import dataclass, field

import highspy
import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

INF = highspy.kHighsInf


@dataclass
class Plant:
    """A column is named by a tuple, and ("u", i, t) is control i. Only Pyomo sees the units."""

    cells: int
    controls: list = field(default_factory=list)
    columns: dict = field(default_factory=dict)  # name -> (lower, upper, is_integer)
    rows: list = field(default_factory=list)  # (terms, lower, upper)
    cost: dict = field(default_factory=dict)
    energy_unit: float = 1.0
    money_unit: float = 1.0
    units: dict = field(default_factory=dict)  # of single columns by name, and of rows by number
    big_m: float = 0.0  # bounds each load, and ties it to its control once more


def add_unit(plant, random, price, modulates=False, levels=(0, 1)):
    """Returns the terms of its output in each cell."""
    i, size = len(plant.controls), random.uniform(1.5, 4)
    rules = {
        "levels": list(levels),
        "previous": int(random.choice(levels)),
        "min_dwell": int(random.integers(1, 5)),
    }
    plant.controls.append(
        {**rules, "beta": random.uniform(0, 2), "switch_cost": {(0, 1): random.uniform(0, 4)}}
    )
    output = []
    for t in range(plant.cells):
        on, load = ("u", i, t), ("load", i, t)
        plant.cost[on] = 0.3 if modulates else size * price[t]
        if modulates:
            plant.columns[load], plant.cost[load] = (0, size * max(levels), False), price[t]
            plant.rows += [({load: 1, on: -size}, -INF, 0), ({load: 1, on: -0.4 * size}, 0, INF)]
        output.append({load: 1} if modulates else {on: size})
    return output


def add_source(plant, name, most, price, is_integer=False):
    for t in range(plant.cells):
        plant.columns[name, 0, t], plant.cost[name, 0, t] = (0, most, is_integer), price
    return [{(name, 0, t): 1} for t in range(plant.cells)]


def add_store(plant, random, index, inflows, keeps=None, is_cyclic=False):
    size, demand = random.uniform(5, 14), random.uniform(0.3, 1.8, plant.cells)
    keeps = keeps or random.choice([1, 0.98])
    level = [("store", index, t) for t in range(plant.cells + 1)]
    plant.columns.update(dict.fromkeys(level, (0, size, False)))
    for t in range(plant.cells):
        terms = {name: -weight for flow in inflows for name, weight in flow[t].items()}
        plant.rows.append(({level[t + 1]: 1, level[t]: -keeps, **terms}, -demand[t], -demand[t]))
    if is_cyclic:
        plant.rows.append(({level[-1]: 1, level[0]: -1}, 0, 0))
    else:
        plant.columns[level[0]], plant.columns[level[-1]] = (
            (size / 2, size / 2, False),
            (size / 3, size, False),
        )
    return level


def one_state(plant, random, price):
    add_store(
        plant, random, 0, [add_unit(plant, random, price, levels=range(random.integers(2, 4)))]
    )


def several_states(plant, random, price):
    upper = add_store(plant, random, 0, [add_unit(plant, random, price)])
    add_store(plant, random, 1, [add_unit(plant, random, price), [{name: 0.1} for name in upper]])


def decisions(plant, random, price, **store):
    units = [
        add_unit(plant, random, price * random.uniform(0.7, 1.3), True)
        for _ in range(random.integers(1, 3))
    ]
    store.setdefault("is_cyclic", random.random() < 0.4)
    add_store(plant, random, 0, [*units, add_source(plant, "backup", 1.0, 6.0)], **store)


def other_integers(plant, random, price):
    add_store(
        plant,
        random,
        0,
        [add_unit(plant, random, price, True), add_source(plant, "batches", 2, 3.0, True)],
    )


def fleet(plant, random, price, modulates=False):
    units = [add_unit(plant, random, price, modulates) for _ in range(random.integers(4, 6))]
    for i, unit in enumerate(units):
        add_store(plant, random, i, [unit])
    limit = random.uniform(1.6, 2.4) * len(units)
    for t in range(plant.cells):
        plant.rows.append(
            ({name: weight for unit in units for name, weight in unit[t].items()}, -INF, limit)
        )


def modulating_fleet(plant, random, price):
    fleet(plant, random, price, True)


def degenerate(plant, random, price):
    """A lossless cycle, an equation that follows from the others, or a slack at a huge price."""
    kind = random.integers(3)
    if kind == 0:
        add_store(
            plant, random, 0, [add_unit(plant, random, price, random.random() < 0.7)], 1, True
        )
    elif kind == 1:
        decisions(plant, random, price)
        balances = [row for row in plant.rows if row[1] == row[2]][
            : random.integers(2, plant.cells)
        ]
        names = {name for terms, _, _ in balances for name in terms}
        total = sum(0.1 * row[1] for row in balances)
        plant.rows.append(
            (
                {n: sum(0.1 * row[0].get(n, 0) for row in balances) for n in sorted(names)},
                total,
                total,
            )
        )
    else:
        slack = add_source(plant, "unserved", INF, 10.0 ** random.integers(6, 11))
        add_store(plant, random, 0, [add_unit(plant, random, price, True), slack])


def rescaled(plant, random, price):
    """A plant of another family in kWh, Wh or J, and in cents or thousands."""
    random.choice([one_state, decisions, other_integers, fleet])(plant, random, price)
    plant.energy_unit, plant.money_unit = (
        random.choice([1e3, 1e6, 3.6e9]),
        random.choice([1e-3, 1, 100]),
    )


def _larger(plant, random, price):
    kinds = [several_states, two_stores_with_decisions, fleet, modulating_fleet]
    random.choice(kinds)(plant, random, price)


def two_stores_with_decisions(plant, random, price):
    transfer = add_source(plant, "transfer", 1.5, 0.2)
    drawn = [dict.fromkeys(terms, -1) for terms in transfer]
    add_store(plant, random, 0, [add_unit(plant, random, price, True), drawn])
    add_store(plant, random, 1, [add_unit(plant, random, price, True), transfer])


def rescaled_stores_and_fleets(plant, random, price):
    """In one unit of energy, or in another for each kind of column and for each row."""
    _larger(plant, random, price)
    plant.energy_unit = random.choice([1e-9, 1e-6, 1e6, 3.6e9, 1e12])
    plant.money_unit = random.choice([1e-9, 1e-3, 1, 1e6])
    if random.random() < 0.5:
        kinds = {
            kind: 10 ** random.uniform(-6, 10) for kind in sorted({n[:2] for n in plant.columns})
        }
        plant.units = {name: kinds[name[:2]] for name in plant.columns}
        plant.units |= dict(enumerate(10 ** random.uniform(-6, 10, len(plant.rows))))


def degenerate_stores_and_fleets(plant, random, price):
    """Redundant rows, dear slacks that may be needed, a big M, or a lossless cycle."""
    _larger(plant, random, price)
    kind, balances = random.integers(4), [row for row in plant.rows if row[1] == row[2]]
    if kind == 0:
        for terms, value, _ in balances[:: random.integers(1, 4)]:
            plant.rows.append(({n: 0.1 * w for n, w in terms.items()}, 0.1 * value, 0.1 * value))
    elif kind == 1:
        slacks = add_source(plant, "unserved", INF, 10.0 ** random.integers(6, 13))
        for (terms, _, _), slack in zip(balances, slacks, strict=False):
            terms.update(dict.fromkeys(slack, -1))
    elif kind == 2:
        plant.big_m = 10.0 ** random.integers(5, 12)
    else:
        add_store(plant, random, 9, [add_unit(plant, random, price, True)], 1, True)
    plant.energy_unit = random.choice([1, 1, 3.6e9])


FAMILIES = {
    family.__name__: family
    for family in (
        one_state,
        several_states,
        decisions,
        other_integers,
        fleet,
        modulating_fleet,
        degenerate,
        rescaled,
        rescaled_stores_and_fleets,
        degenerate_stores_and_fleets,
    )
}


def draw(family, seed):
    random = np.random.default_rng([seed, list(FAMILIES).index(family)])
    plant = Plant(int(random.integers(8, 14 if "fleet" in family else 25)))
    FAMILIES[family](
        plant, random, 2 + np.sin(np.arange(plant.cells) / 2) + random.normal(0, 0.6, plant.cells)
    )
    return plant


def pyomo_model(plant):
    m = pyo.ConcreteModel()
    m.t, m.x, m.rows = (
        pyo.RangeSet(0, plant.cells - 1),
        pyo.Var(list(plant.columns)),
        pyo.ConstraintList(),
    )
    energy, money, column, penalty = plant.energy_unit, plant.money_unit, {}, 0
    for i, rules in enumerate(plant.controls):
        costs = {
            "beta": money * rules["beta"],
            "switch_cost": {(0, 1): money * rules["switch_cost"][0, 1]},
        }
        m.add_component(f"unit_{i}", block := TVControl(time=m.t, **{**rules, **costs}))
        column.update({("u", i, t): (block.u[t], 1) for t in m.t})
        penalty += block.penalty
    for name, (lower, upper, is_integer) in plant.columns.items():
        unit = 1 if is_integer else plant.units.get(name, energy)
        m.x[name].domain = pyo.Integers if is_integer else pyo.Reals
        m.x[name].bounds = unit * lower, unit * upper
        column[name] = m.x[name], unit
        if plant.big_m and name[0] == "load":  # the rows imply its bound
            m.x[name].setub(unit * plant.big_m)
            m.rows.add(m.x[name] <= unit * plant.big_m * column["u", name[1], name[2]][0])

    def total(terms, unit):
        return sum(
            float(weight * unit / column[name][1]) * column[name][0]
            for name, weight in terms.items()
        )

    for number, (terms, lower, upper) in enumerate(plant.rows):
        unit = plant.units.get(number, energy)
        body = total(terms, unit)
        m.rows.add(body == unit * lower if lower == upper else (unit * lower, body, unit * upper))
    m.cost = pyo.Objective(expr=total(plant.cost, money) + penalty)
    return m


def optimum(plant, schedules=None):
    """By a binary for each change of level. None if infeasible; `schedules` fixes the controls."""
    highs = highspy.Highs()
    for option, value in {
        "output_flag": False,
        "presolve": "off",
        "mip_rel_gap": 1e-9,
        "threads": 1,
    }.items():
        highs.setOptionValue(option, value)
    x = {}
    for name, (lower, upper, is_integer) in plant.columns.items():
        x[name] = (highs.addIntegral if is_integer else highs.addVariable)(
            lower, upper, plant.cost.get(name, 0)
        )
    for i, rules in enumerate(plant.controls):
        levels, arcs = rules["levels"], {}
        for t, (a, b) in itertools.product(range(plant.cells), itertools.product(levels, repeat=2)):
            price = (
                rules["beta"] * abs(a - b)
                + rules["switch_cost"].get((a, b), 0)
                + b * plant.cost["u", i, t]
            )
            arcs[t, a, b] = highs.addBinary(price)
        for t in range(plant.cells):
            at = {b: sum(arcs[t, a, b] for a in levels) for b in levels}
            x["u", i, t] = sum(b * at[b] for b in levels)
            if schedules is not None:
                highs.addConstr(at[schedules[i][t]] == 1)
            for a in levels:
                before = (
                    sum(arcs[t - 1, c, a] for c in levels) if t else int(a == rules["previous"])
                )
                highs.addConstr(sum(arcs[t, a, b] for b in levels) == before)
                recent = range(max(0, t - rules["min_dwell"] + 1), t + 1)
                highs.addConstr(
                    sum(arcs[s, c, a] for s in recent for c in levels if c != a) <= at[a]
                )
    for terms, lower, upper in plant.rows:
        highs.addConstr(
            lower <= sum(float(weight) * x[name] for name, weight in terms.items()) <= upper
        )
    highs.run()
    status = highs.getModelStatus()
    assert status in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible), (
        status
    )
    return highs.getObjectiveValue() if status == highspy.HighsModelStatus.kOptimal else None


def judge(plant):
    """A finding or None, and by how much the schedule misses the optimum."""
    best, m = optimum(plant), pyomo_model(plant)
    try:
        results = pyo.SolverFactory("tvint_tr").solve(
            m, options={"rel_gap": 1e-6, "time_limit": 20}
        )
    except Exception as error:
        return f"raises {error!r:.150}", 0
    if "refutes" in results.extra_info.message:
        return results.extra_info.message, 0
    if not pyo.check_optimal_termination(results):
        status = str(results.solver.termination_condition)
        is_true = status == "maxTimeLimit" or (best is None and status == "infeasible")
        return None if is_true else f"{status}, but the optimum is {best}", 0
    if best is None:
        return "a schedule for an infeasible plant", 0
    value, bound = (
        pyo.value(m.cost) / plant.money_unit,
        results.problem.lower_bound / plant.money_unit,
    )
    slack = 1e-5 * max(1, abs(best))
    attained = optimum(
        plant, [m.component(f"unit_{i}").trajectory() for i in range(len(plant.controls))]
    )
    if attained is None or value < attained - slack:
        return f"the cost {value:.8g} is reported, but the schedule gives {attained}", 0
    if bound > best + slack:
        return f"the bound {bound:.8g} passes the optimum {best:.8g}", 0
    return None, (value - best) / max(1, abs(best))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    first, count = map(int, sys.argv[1:3])
    for family, seed in itertools.product(sys.argv[3:] or FAMILIES, range(first, first + count)):
        finding, excess = judge(draw(family, seed))
        if finding or excess > 1e-4:
            print(family, seed, finding or f"is {excess:.2%} above the optimum", flush=True)
