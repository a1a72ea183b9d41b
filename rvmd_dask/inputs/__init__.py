"""Interpretation and checks of the input: its variables, times, weights and missing values."""
