"""A nonlinear model cut into cells, whose own equations are solved for many states at once."""
