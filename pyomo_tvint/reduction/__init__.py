"""From a Pyomo model to F(u), its constraints and its exact gradient, on arrays.

`survey` finds the components, `reader` flattens their expressions, and `tape` turns each into
instructions. `structure` decides which equation determines which variable, and `program` orders
the instructions to match. `simulator` runs them, and `reduced` keeps all of it for the next solve.
"""
