"""Sketching and refining in place: reductions over the chunks as they are, of any shape."""
