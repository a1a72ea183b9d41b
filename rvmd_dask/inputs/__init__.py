"""The way in: which variables, times and weights the data has, and what the read found."""
