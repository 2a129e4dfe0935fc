"""Seeded linear plants that the recursion should take, written in many ways, and their true optima.

Half of them have whole numbers as data, which gives ties, single points and empty domains.

    python tests/staged_plants.py FIRST STOP    checks the seeds from FIRST to STOP in each kind
"""

import io
import logging
import sys

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

KINDS = "none", "store", "buses", "ramp", "total", "daily", "cycle", "peak", "size", "two_parts"


class Draft:
    """A model under construction. Its rows are shuffled in the end, and energy has a `unit`."""

    def __init__(self, kind, seed):
        self.random = random = np.random.default_rng([seed, KINDS.index(kind)])
        self.model, self.rows, self.cost = pyo.ConcreteModel(), [], 0
        self.is_integral, self.cells = random.random() < 0.5, range(random.integers(1, 13))
        self.unit, self.money = self.pick(1, 1, 1e-3, 3.6e9), self.pick(1, 1, 1e-4, 1e3)
        self.is_flat, self.model.flat = random.random() < 0.3, pyo.VarList()

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def number(self, low, high):
        value = float(self.random.uniform(low, high))
        return float(round(value)) if self.is_integral else value

    def add(self, component):
        self.model.add_component(f"part_{len(self.model.component_map())}", component)
        return component

    def series(self, low, high, extra=0, is_integer=False):
        """Variables by time, as quantities in the plain unit."""
        unit, times = 1 if is_integer else self.unit, range(len(self.cells) + extra)
        own = [self.model.flat.add() for _ in times] if self.is_flat else self.add(pyo.Var(times))
        for t in times:
            own[t].domain = pyo.Integers if is_integer else pyo.Reals
            own[t].bounds = [None if end is None else unit * end for end in (low, high)]
        return [own[t] / unit for t in times]

    def paid(self, flows, low, high):
        self.cost += sum(self.money * self.number(low, high) * flow for flow in flows)
        return flows

    def control(self, levels):
        rules = {"previous": self.pick(None, *levels), "min_dwell": self.pick(None, 2, 3)}
        rules |= self.pick({}, {}, {"max_switches": 3}, {"max_dwell": {levels[-1]: 4}})
        rules |= self.pick({}, {"switch_cost": {(0, levels[1]): self.money * self.number(0, 4)}})
        beta = self.money * self.number(0, 2)
        block = self.add(TVControl(time=self.cells, levels=levels, beta=beta, **rules))
        self.cost += block.penalty
        if self.random.random() < 0.15:
            block.u[self.pick(*self.cells)].fix(0)
        return self.paid([block.u[t] for t in self.cells], 0, 2)

    def engine(self):
        """Its output by time: in steps, modulating, or along a curve that is not convex."""
        way, size = self.pick("steps", "modulates", "modulates", "curve"), self.number(2, 4)
        if way == "steps":
            return self.paid([size * on for on in self.control(self.pick([0, 1], [0, 1, 3]))], 0, 3)
        on, load = self.control([0, 1]), self.paid(self.series(self.pick(0, None), None), -1, 3)
        for t in self.cells:
            self.rows += [load[t] <= size * on[t], load[t] >= size / 2 * on[t]]
        if way == "modulates":
            return load
        fed, made = self.add(pyo.Var(self.cells, bounds=(0, 4))), self.add(pyo.Var(self.cells))
        curve = {"pw_pts": [0, 1, 2, 4], "f_rule": [0, 0.5, 2, 3], "pw_constr_type": "EQ"}
        self.add(
            pyo.Piecewise(self.cells, made, fed, pw_repn=self.pick("INC", "CC", "MC"), **curve)
        )
        self.rows += [fed[t] == load[t] for t in self.cells]
        return [made[t] for t in self.cells]

    def supply(self, engines=None):
        """What some engines and other sources give, by time."""
        flows = [self.engine() for _ in range(engines or self.pick(1, 1, 2))]
        extras = {
            "boiler": lambda: self.paid(self.series(0, self.number(1, 2)), 3, 6),
            "sale": lambda: [-flow for flow in self.paid(self.series(0, 2), -2, 1)],
            "batches": lambda: self.paid(self.series(0, 2, is_integer=True), 2, 5),
            "slack": lambda: self.paid(self.series(0, None), *self.pick((20, 30), (1e8, 1e9))),
        }
        flows += [make() for make in extras.values() if self.random.random() < 0.35]
        return [sum(flow[t] for flow in flows) for t in self.cells]

    def store(self, inflow, first="fixed", size=None):
        size = size or self.number(4, 9)
        keeps = 1 if self.is_integral else self.pick(1, 0.9, 1.05, -0.5)
        level = self.series(0, size, extra=1)
        closing = self.series(None, None) if self.random.random() < 0.3 else level[1:]
        for t in self.cells:
            self.rows.append(closing[t] == keeps * level[t] + inflow[t] - self.number(0.4, 2.4))
            if closing[t] is not level[t + 1]:
                self.rows.append(level[t + 1] == closing[t])
        start = self.number(1, 3)
        if first == "fixed":
            self.rows += [level[0] == start, self.pick(level[-1] >= start, level[-1] == start)]
        if self.random.random() < 0.3:
            short = self.paid(self.series(0, None), 0, 4)
            self.rows += [level[t + self.is_flat] + short[t] >= 3 for t in self.cells]
        if self.random.random() < 0.3:
            self.paid(level, -1, 1)
        return level

    def market(self, supply):
        bought, sold = self.paid(self.series(0, 9), 4, 6), self.paid(self.series(0, 20), -3, 0)
        self.rows += [supply[t] + bought[t] - sold[t] == self.number(1, 4) for t in self.cells]
        return bought

    def finished(self):
        self.model.rows = pyo.ConstraintList()
        for index in self.random.permutation(len(self.rows)):
            left, right = self.rows[index].args
            factor = self.pick(1, 1, min(self.unit, 1e6))
            self.model.rows.add(
                self.rows[index].create_node_with_local_data((factor * left, factor * right))
            )
        sign = self.pick(1, 1, -1)
        self.model.cost = pyo.Objective(expr=sign * self.cost, sense=sign)
        return self.model


def draw(kind, seed, plain=False):
    """The model and its unit of money. A `plain` one is in units that HiGHS can be trusted in."""
    d = Draft(kind, seed)
    money, cells = d.money, d.cells
    if plain:
        d.unit = d.money = 1
    if kind == "none":
        d.market(d.supply())
    elif kind in ("store", "two_parts"):
        for _ in range(1 + (kind == "two_parts")):
            d.store(d.supply())
    elif kind == "buses":
        supply, charge, discharge = d.supply(), d.series(0, d.pick(3, None)), d.series(0, 3)
        d.market([supply[t] + discharge[t] - charge[t] for t in cells])
        d.store([0.9 * charge[t] - discharge[t] / 0.8 + 1 for t in cells])
    elif kind == "ramp":
        on, load = d.control([0, 1]), d.paid(d.series(0, None), 0, 6)
        extra, ramp = d.pick(0, 2), d.number(1, 3)
        for t in cells:
            d.rows += [load[t] <= 6 * on[t], load[t] >= 2 * on[t]]
            before, was_on = (load[t - 1], on[t - 1]) if t else (0, 0)
            d.rows.append(load[t] - before <= ramp + extra * (1 - was_on))
            d.rows.append(before - load[t] <= ramp + extra * (1 - on[t]))
        d.market(load)
    elif kind in ("total", "daily"):
        made = d.engine()
        d.market([-flow for flow in made])
        for first in cells[:: 4 if kind == "daily" else len(cells)]:
            own = made[first : first + 4] if kind == "daily" else made
            total, need = sum(own), d.number(0.5 * len(own), 1.5 * len(own))
            d.rows += d.pick([total >= need], [total == need], [total >= need, total <= need + 2])
    elif kind == "cycle":
        level = d.store(d.supply(), first="free")
        d.rows.append(d.pick(level[-1] == level[0], level[-1] >= level[0]))
    else:
        scalar = d.add(
            pyo.Var(bounds=(0, d.pick(None, 12)), within=d.pick(pyo.Reals, pyo.Integers))
        )
        d.paid([scalar], 1, 5)
        supply = d.supply()
        level = d.store(supply, size=12)
        d.rows += [own <= scalar for own in (supply if kind == "peak" else level)]
    return d.finished(), money


def optimum(kind, seed):
    """By HiGHS without presolve, in plain units; None if the plant is infeasible."""
    model, money = draw(kind, seed, plain=True)
    pyo.TransformationFactory("tvint.mip").apply_to(model)
    options = {
        "presolve": "off",
        "mip_rel_gap": 1e-9,
        "mip_feasibility_tolerance": 1e-9,
        "threads": 1,
    }
    results = pyo.SolverFactory("highs").solve(model, options=options, load_solutions=False)
    if not pyo.check_optimal_termination(results):
        assert str(results.solver.termination_condition) == "infeasible"
        return None
    model.solutions.load_from(results)
    for variable in model.component_data_objects(pyo.Var):  # noise times a prohibitive price shows
        variable.set_value(variable.value and round(variable.value, 11), skip_validation=True)
    return money * pyo.value(model.cost)


def check(kind, seed):
    """Assert that the solve is right. Return its log."""
    (model, money), best, log = draw(kind, seed), optimum(kind, seed), io.StringIO()
    results = pyo.SolverFactory("tvint_tr").solve(model, tee=[log], options={"rel_gap": 0})
    if best is None:
        assert str(results.solver.termination_condition) == "infeasible", log.getvalue()
        return log.getvalue()
    assert pyo.check_optimal_termination(results), log.getvalue()
    allowed = 2e-6 * (abs(best) + money)
    assert abs(pyo.value(model.cost) - best) <= allowed, (best, log.getvalue())
    assert abs(results.objective_bound - best) <= allowed, (best, log.getvalue())
    return log.getvalue()


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    findings = declined = total = 0
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        for kind in sys.argv[3:] or KINDS:
            total += 1
            try:
                said = check(kind, seed)
            except Exception as error:
                findings += 1
                print(kind, seed, f"{error!r:.150} ... {repr(error)[-250:]}", flush=True)
                continue
            if reasons := [line for line in said.splitlines() if "is not used" in line]:
                declined += 1
                print(kind, seed, reasons[0], flush=True)
    print(f"{total} plants: {findings} findings; the recursion declined {declined}")
    sys.exit(bool(findings))
