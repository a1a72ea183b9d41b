"""Readers of text tables.

A table of probes has a row per snapshot, and is read by ``probe_tables``.
A table of points is one snapshot with a row per point, and is read by ``point_tables``.
"""
