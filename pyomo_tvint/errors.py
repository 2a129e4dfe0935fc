"""The exceptions that the package raises."""


class ModelError(ValueError):
    """The solver cannot handle this model. The message says what to change."""


class DivergenceError(ModelError):
    """F or its gradient is not finite at a schedule that a run cannot do without."""


class MemoryLimitError(MemoryError, ValueError):
    """A subproblem would need more memory than the ``memory_limit`` option allows."""


class CrossCheckError(RuntimeError):
    """The dynamic program and HiGHS found different optimal values for one subproblem."""
