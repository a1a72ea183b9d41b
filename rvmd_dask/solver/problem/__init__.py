"""What is to be minimised: the data as the solver sees it, the modes, and the objective."""
