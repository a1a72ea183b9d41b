"""Readers of bare arrays, which are those without named dimensions."""
