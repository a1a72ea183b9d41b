"""Analyses that relate the modes to other fields, to other results, to space and to each other."""
