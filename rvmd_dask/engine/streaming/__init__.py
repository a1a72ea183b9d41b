"""Sketching and refining in place, on chunks of any shape.

G needs all times of a point in one task, and T² numbers. These three sums need neither:

1. The sketch Y = S W^½ Q, where S adds the points with random signs into a few rows.
2. The patterns P = Q V, for k series V. They stay on the workers.
3. The coordinates Pᴴ W Q, which are the product of V with G.

The second and the third read together are one refinement.
"""
