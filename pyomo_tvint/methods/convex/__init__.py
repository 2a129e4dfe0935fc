"""A proved bound for models that can be shown to be convex, apart from their integers."""
