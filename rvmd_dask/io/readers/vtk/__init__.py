"""Readers of CFD cases and mesh files, through PyVista."""
