"""Questions about a model beyond its optimum: checks, comparisons, simulations, prices and reports."""
