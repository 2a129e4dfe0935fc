"""The structure of a linear model, found from its rows: its parts, its stages and its store."""
