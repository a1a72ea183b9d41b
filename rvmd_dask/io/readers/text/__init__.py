"""Text tables: of probes over time, and of points at one time."""
