"""The last stage: the coefficients for fixed patterns, and their standard errors.

It needs only the inner products of the patterns with the snapshots and with each other, so it reads
no data. ``filter_bank.py`` goes through the steps.
"""
