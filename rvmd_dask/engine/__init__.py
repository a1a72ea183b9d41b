"""Dask graphs over unlabelled arrays whose first axis is time.

Q is the data, with T snapshots, W holds the weights of the points, and G = Qᴴ W Q is the T × T Gram
matrix. The engine reduces Q to what the solver needs of G, and computes φ afterwards.

Beside Dask's chunks, these parts of an array have names:

- A tile is a rectangle of points.
- A step is the snapshots of a tile that are loaded at once.
- A slab is the steps that one task reads. If there is a single step, it holds whole histories.
- A panel is a (time, point) matrix that is converted and multiplied at once.

A pass is one read of the data, as one graph.

Missing values are of three kinds:

- A masked point is NaN at all times, such as land.
- A lost snapshot is NaN at all points.
- A gap is any other value that is not finite.
"""
