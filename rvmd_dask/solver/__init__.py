"""The numerics, in NumPy and SciPy alone. Frequencies are in cycles per sample."""
