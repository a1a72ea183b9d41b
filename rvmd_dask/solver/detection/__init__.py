"""Peak detection, on the data alone and before any mode is fitted.

``all_views.py`` is the entry. Like ``selection/``, it works on ``rows`` (n_rows, T), the points or
a sketch of them, with a total energy of about 1. A *pattern* is a vector over those rows.

Frequencies come in three units. Fields that are named ``frequency`` are in cycles per step.
Detection counts Fourier *bins*, of 1 / ``Fourier.length`` cycles per step. Selection counts
*places*, which are indices of DCT coefficients, of 1 / 2N cycles per step: about half a bin.
"""
