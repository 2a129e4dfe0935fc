"""The optimization methods. They see a model only through `problem.Model`, and import no Pyomo."""
