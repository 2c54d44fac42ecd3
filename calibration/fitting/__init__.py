"""The parameter space, the objective, the optimiser, and risk to the quotes."""
