"""Bellman's recursion on a grid of a few states, and the beam that its cost to go guides."""
