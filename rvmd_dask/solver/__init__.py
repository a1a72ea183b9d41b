"""The numerics of RVMD (Liao et al., 2023), in NumPy and SciPy alone.

Start reading at ``solve.py``. The model is in ``problem/modes.py``, and what is minimised is in
``problem/objective.py``. That gives the patterns, for which ``coefficients/`` makes the final c.

Symbols
    Q   the data, points × snapshots, which the solver never sees
    W   the diagonal matrix of the points' weights
    G   the Gram matrix Qᴴ W Q, of shape (T, T) and scaled to a trace of 1
    K   the number of modes
    T   the number of snapshots of all runs
    N   the number of DCT coefficients (grid steps) of all runs, or of one beside an axis n_runs
    φ   a mode's spatial pattern
    c   its coefficient at the snapshots, and ĉ (``c_hat``) the DCT of that on an even grid
    α   the weight of its bandwidth penalty: a larger α is a narrower filter

Units
    Time is in steps of the grid (samples), and frequency in cycles per step, up to 0.5.
    α is in steps². Energies are shares of the data's energy.
    A series is a row. At the snapshots it is multiplied by the square roots of their weights.

References
----------
Z.-M. Liao, Z. Zhao, L.-B. Chen, Z.-H. Wan, N.-S. Liu and X.-Y. Lu, "Reduced-order variational mode
decomposition", Journal of Fluid Mechanics 966, A7 (2023).
"""
