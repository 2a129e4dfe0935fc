"""Bellman's recursion on a whole linear plant, with a piecewise-linear cost to go."""
