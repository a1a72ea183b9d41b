"""The optimisation problem: the data as the solver sees it, the modes, and the objective."""
