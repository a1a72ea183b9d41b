"""Drawing values over space in one panel, as a curve or as a map."""
