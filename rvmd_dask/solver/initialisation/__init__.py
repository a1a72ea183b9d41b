"""Starts that need no peak: from frequencies, from coefficients, and the greedy one."""
