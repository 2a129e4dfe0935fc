"""The optimization methods. `search.portfolio` lists them, and `search.scheduler` runs them."""
