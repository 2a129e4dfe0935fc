"""The methods that hand a MILP to HiGHS: a part of the model, all of it, or its linearization."""
