"""The thresholds by which a peak or a mode is accepted or rejected.

``benchmarks/beliefs.py`` measures their error rates. None has a unit of the data or of time.
"""

import math

# The significance level: the chance that a record without a peak gets one. It is the usual
# convention. Secondary tests, which are repeated many times in one record, use its square.
SIGNIFICANCE_LEVEL = 0.05

# The shares of that level (Bonferroni). Lines and bands divide it. A trend is tested on top.
LINE_SHARE, BAND_SHARE, TREND_SHARE = 0.5, 0.5, 0.25

# The effective number of tests per disjoint window, when it slides and has a choice of side bands.
# Calibrated on noise: with 1, white noise of many points had 12% false alarms.
SLIDING_TRIALS = 3

# The share of the data's energy below which nothing is sought. Arbitrary. A simulation without
# noise has harmonics without end, and single precision has errors of 1e-7.
ENERGY_FLOOR = 5e-5

# The most modes that "auto" takes. Arbitrary. It bounds the time and the memory of a solve.
MAX_MODES = 64

# The bins on either side that belong to a line: Hann's main lobe, and one more.
LINE_HALF_WIDTH = 3

# The share of the excess in those bins that a tone must explain to be steady. Arbitrary. A tone
# that lasts three quarters of the record has as much.
STEADY_SHARE = 0.75

# The share of the record that is tapered in the test for lines. Arbitrary. Less lets red noise
# leak, and more leaves a short record few independent bins.
LINE_TAPER = 0.25

# The bins between which that taper leaves no correlation: the fifth zero of its transform. At 3
# bins it leaves a coherence of 0.017, which would hide lines among many points.
LINE_TAPER_LAG = 6

# The least energy of a line, over its bin's background. Its pattern is then a quarter signal.
LEAST_LINE_EXCESS = 1 / 3

# The share of an estimated coherence that is kept when a sketch's own is subtracted. It is over the
# standard error of that estimate, which is a sixth.
LEAST_COHERENCE = 0.25

# How many bins, cosines or patterns go into an estimate of the background. Arbitrary.
SAMPLE_SIZE = 16

# How many of the strongest other patterns a filter must keep out. Arbitrary.
COMPETITORS = 8

# The ratio of two eigenvalues that is a clear gap. A convected jet with one maximum has none above
# 4, and a tower's two close resonances are followed by one above 20.
EIGENVALUE_GAP = 8

# The most oscillations that one peak can hold. Arbitrary.
MAX_OSCILLATIONS = 3

# The ratio by which a pattern dominates the next. Arbitrary. El Niño has 4 to 6.
DOMINANCE = 2

# The share of a mode's energy that can be put down to errors in fitting it. Arbitrary.
FAINT_SHARE = 0.01

# The share that counts as most of something: of an energy, a pattern or a level.
MAJORITY = 0.5

# The share of a pattern that lies in another's span if the two are the same. Arbitrary. The wake's
# instability and its shedding, which must stay apart, share 0.6.
SAME_PATTERN = 0.9

# The level, over that of the lower of two maxima, at which a spectrum has a valley. Arbitrary.
VALLEY_LEVEL = 0.25

# A tone is not steady if its squared envelope is below that level for that share of the time.
# Gaussian noise of any strength takes a steady tone there for at most 9% of the time.
OFF_LEVEL, OFF_SHARE = 0.25, 0.2

# The share of the time that holds half of the energy of an event. Gaussian noise needs 19%.
BRIEF_SHARE = 0.05

# The frequency resolution of a record, in bins. A narrower filter gives a Fourier mode.
MIN_BANDWIDTH = 1.5

# The cycles in the record below which a mode is a trend: nearer to half a cycle than to one.
TREND_CYCLES = 0.75

# The cosine similarity at which a tone cannot be told from its alias. Arbitrary. For a fast tone,
# three months of each year give 0.90, and two give 0.95.
ALIAS_SIMILARITY = 0.95


def strongest_first(energy: float) -> float:
    """Return a sort key for falling energy, rounded so that rounding error cannot break a tie."""
    return -round(math.log(energy), 6)
