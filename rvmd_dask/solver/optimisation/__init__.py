"""Iterations that lower the objective from given modes."""
