"""From the detected peaks to first guesses of the modes, each with its own filter.

``detected.py`` is the entry, and ``mode_selection.py`` goes through the steps.
"""
