"""The times of the snapshots: where they are, and how they are spaced.

``time_dimension`` finds the dimension, and has ``decoding`` put its times into one coordinate.
``time_axis`` then turns that coordinate into a step, a unit and positions on a grid.
"""
