"""Computing the spatial patterns φ from the data, and projecting other data on them.

The solver gives each φ as a combination a of the snapshots, so φ = Q a is one more pass:

- ``from_input`` is the default. It is lazy, and takes the chunks as they are.
- ``from_blocks`` is for filled gaps, since the fit of a point needs all its times.
- ``from_scratch`` is for staged data, which the other two would read several times.
"""
