"""Joining the input's tasks and the engine's into one graph, and running it."""
