"""The dynamics of the oscillations: their growth, and the coupling of their phases."""
