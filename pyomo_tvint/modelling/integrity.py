"""Whether a control still means what was declared, after Pyomo's transformations and user edits.

The solver reads the levels and the rules from the declaration. To Pyomo they are the constraint
`admissible`, so whatever was done to the control shows in that constraint.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import ProductExpression

from ..errors import ModelError
from .declaration import RULES
from .terms import BreaksRules

PARTS = {"u": pyo.Var, "admissible": pyo.Constraint}
_NOT_RESTRICTIONS = ("previous", "held_for", "switch_cost", "cyclic")


def renamed_part(block: Any, name: str) -> Any:
    """The part `name` under a prefix, or None."""
    parts = block.component_map(PARTS[name]).items()
    return next((part for local_name, part in parts if local_name.endswith(f"_{name}")), None)


def require_intact(block: Any) -> None:
    if not hasattr(block, "u"):
        raise ModelError(f"{block.name}.u was deleted. Declare {block.name} again.")
    if block.component("mip") is not None:
        return
    admissible = getattr(block, "admissible", None)
    is_active = admissible is not None and admissible.active
    body = None if admissible is None else admissible.body
    if isinstance(body, ProductExpression):  # a scaled constraint says the same
        body = body.arg(1)
    if isinstance(body, BreaksRules) and body.is_substituted:
        raise _substitution_error(block, body)
    if isinstance(body, BreaksRules) and is_active:
        return
    rules = [
        name for name in RULES if name not in _NOT_RESTRICTIONS and getattr(block, name) is not None
    ]
    if rules:
        if is_active:
            change, way_out = "rewritten by a transformation", "Leave it out of the targets"
        else:
            change, way_out = "deactivated or deleted", "Keep it active"
        raise ModelError(
            f"{block.name}.admissible was {change}, but the solver always enforces "
            f"{', '.join(rules)}. {way_out}. To drop a rule, set it to None, as in "
            f"{block.name}.{rules[0]} = None."
        )


def _substitution_error(block: Any, term: BreaksRules) -> ModelError:
    pairs = zip(block._cell_variables(), term.args, strict=False)
    old, new = next(((old, new) for old, new in pairs if old is not new), (block.u, "other terms"))
    factors = getattr(block.model(), "component_scaling_factor_map", pyo.ComponentMap())
    if factors.get(old, 1) != 1:
        return ModelError(
            f"{old.name} was scaled by core.scale_model, but a control's levels cannot be scaled. "
            f"Give {block.name}.u the scaling factor 1, and transform the original model again."
        )
    return ModelError(
        f"{old.name} was replaced by {new}, by a transformation that substitutes variables, such "
        "as contrib.aggregate_vars. The solver eliminates variables itself: solve the model "
        "without that transformation."
    )
