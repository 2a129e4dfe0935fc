"""Why a linear model is infeasible: a conflict, when it bites, and the closest plan."""
