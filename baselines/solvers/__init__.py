"""Best responses, the equilibrium and the optimum of a batch of drops."""
