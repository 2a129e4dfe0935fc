"""CasADi's graph and the tape's Jacobian, against Pyomo's evaluation."""

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from support import priced

from pyomo_tvint.continuous.symbolic import Graph
from pyomo_tvint.reading.instance import Instance
from pyomo_tvint.solvers.options import Options
from pyomo_tvint.tape.opcodes import FUNCTIONS

EXPRESSIONS = {
    name: lambda y, z, name=name: getattr(pyo, name)(y * z + int(name == "acosh"))
    for name in FUNCTIONS
    if name != "abs"
} | {
    "abs": lambda y, z: abs(y - z),
    "powers": lambda y, z: y**z + y**2 + (-z) ** 3 + 2**y + z**-0.5,
    "quotient": lambda y, z: -y / z,
    "extremes": lambda y, z: MaxExpression((y, z, 0.1)) - 3 * MinExpression((y, z)),
    "less": lambda y, z: pyo.Expr_if(y < z, y**2, z) + pyo.Expr_if(z <= y, y, z**3),
    "equal": lambda y, z: pyo.Expr_if(y == z, y, z**2),
    "range": lambda y, z: pyo.Expr_if(pyo.inequality(0.2, y, 0.5), y * z, z),
}


@pytest.mark.parametrize("expression", EXPRESSIONS.values(), ids=EXPRESSIONS)
def test_values_and_derivatives(expression):
    m = priced([0], levels=[0, 1], beta=0)
    m.y = pyo.Var(range(2))
    m.cost.set_value(expression(m.y[0], m.y[1]))
    instance = Instance(m, Options().tolerances())
    transcription, variables = instance.transcription, instance.equations.layout.variables
    columns = casadi.SX.sym("x", 3)
    graph = Graph(transcription, columns.nonzeros())
    outputs = [graph.objective, casadi.gradient(graph.objective, columns)]
    function = casadi.Function("f", [columns, graph.parameters], outputs)

    def by_pyomo(point):
        for variable, value in zip(variables, point[1:], strict=True):
            variable.value = value
        return pyo.value(m.cost)

    for point in np.array([[0, 0.3, 0.7], [0, 0.6, 0.4]]):
        value, gradient = function(point, transcription.slots[transcription.parameters])
        slopes = [(by_pyomo(point + s) - by_pyomo(point - s)) / 2e-6 for s in 1e-6 * np.eye(3)]
        assert float(value) == pytest.approx(by_pyomo(point), rel=1e-12)
        assert gradient.full().ravel() == pytest.approx(slopes, abs=1e-7)
        assert transcription.jacobian(point).toarray()[-1] == pytest.approx(slopes, abs=1e-7)
