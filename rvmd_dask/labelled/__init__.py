"""xarray in and out: the time axis, variables, weights, and the result Dataset."""
