"""Analyses of a result: oscillations, spectra, correlations, reconstruction and projection."""
