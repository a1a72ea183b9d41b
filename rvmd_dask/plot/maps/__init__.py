"""How values over space become one panel."""
