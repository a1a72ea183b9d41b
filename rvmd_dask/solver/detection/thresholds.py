"""The thresholds by which a peak or a mode is accepted or rejected, one for each decision.

``benchmarks/beliefs.py`` measures their error rates, and ``tests/solver/detection/test_rules.py``
has a record that each of them decides. None has a unit of the data or of time.
A value without a reason is arbitrary. A *place* is a DCT coefficient, which is half a bin.
"""

import math

# Significance.

# The chance that a record without a peak gets one. It is the usual convention. Secondary tests,
# which are repeated many times in one record, use its square.
SIGNIFICANCE_LEVEL = 0.05
# The shares of that level (Bonferroni). Lines and bands divide it. A trend is tested on top, and
# so is each further view of the record, whose tests mostly repeat the first.
LINE_SHARE, BAND_SHARE, TREND_SHARE, VIEW_SHARE = 0.5, 0.5, 0.25, 0.25
# The effective number of tests per disjoint window, when it slides and has a choice of side bands.
# Calibrated on noise: with 1, white noise of many points had 12% false alarms.
SLIDING_TRIALS = 3
# The bins that count as one octave, since the slowest have hardly a side band below them.
SLOWEST_OCTAVE = 8
# The share of the data's energy below which nothing is sought. A simulation without noise has
# harmonics without end, and single precision has errors of 1e-7.
ENERGY_FLOOR = 5e-5
# The most modes that "auto" takes. It bounds the time and the memory of a solve.
MAX_MODES = 64
# The frequency resolution of a record, in bins. A narrower filter gives a Fourier mode.
MIN_BANDWIDTH = 1.5

# The noise under a peak.

# The bins on each side from which the coherence of its patterns is estimated, and the fewest at an
# end of the spectrum. With fewer, that estimate scatters enough to cause false alarms.
COHERENCE_BINS, FEWEST_COHERENCE_BINS = 64, 24
# The share of that coherence that is kept when a sketch's own is subtracted. It is over the
# standard error of the estimate, which is a sixth.
LEAST_COHERENCE = 0.25
# The level, over that of the side band before it, below which a flank is still falling.
STEEP_FLANK = 0.5

# Lines.

# The bins on either side that belong to a line: Hann's main lobe, and one more.
LINE_HALF_WIDTH = 3
# The share of the excess in those bins that a tone must explain to be steady. A tone that lasts
# three quarters of the record has as much.
STEADY_SHARE = 0.75
# The share of the record that is tapered in the test for lines. Less lets red noise leak, and more
# leaves a short record few independent bins.
LINE_TAPER = 0.25
# The bins between which that taper leaves no correlation: the fifth zero of its transform. At 3
# bins it leaves a coherence of 0.017, which would hide lines among many points.
LINE_TAPER_LAG = 6
# The least energy of a line, over its bin's background. Its pattern is then a quarter signal.
LEAST_LINE_EXCESS = 1 / 3
# The bins within which a line lies at the sum of two others' frequencies.
COMBINATION_TOLERANCE = 0.25
# The places on either side that give the noise near a mode, above which a line must stand.
NEAREST_PLACES = 16
# The patterns among which hidden lines are sought, and the bins on each side that measure their
# noise. Hotelling's test needs several times as many bins as patterns.
HIDDEN_LINE_PATTERNS, HIDDEN_LINE_BINS = 8, 24
# A tone is not steady if its squared envelope is below that level for that share of the time.
# Gaussian noise of any strength takes a steady tone there for at most 9% of the time.
OFF_LEVEL, OFF_SHARE = 0.25, 0.2
# The share of a line's energy up to which a broad mode around it, with its pattern, is its drift.
SKIRT_SHARE = 0.25

# Peaks on humps.

# The interval of a peak that fits on the top of a hump, over the hump's width.
NARROWER_PEAK = 0.5
# The share of a hump's excess that must lie beside the peaks on it.
HUMP_SHARE = 0.5

# Flaws and aliases.

# The energy of an outlier's innovation over the median, both of the record and of so many
# neighbours. For one series that is four standard deviations.
FLAW_LEVEL, FLAW_NEIGHBOURS = 35, 16
# The share of the innovations' energy from which the outliers could hide a peak.
LEAST_FLAW_SHARE = 0.2
# The correlation between snapshots from which the edges of gaps could hide one.
LEAST_MEMORY = 0.5
# The step, over the median one, that is a gap. Steps that merely vary by half stay below it.
GAP_STEPS = 1.75
# The share of a view's peak that the data itself must hold at those frequencies.
LEAST_SUPPORT = 0.25
# The power of a peak of the spectral window, over that at zero, from which it makes aliases.
ALIAS_POWER = 0.5
# The cosine similarity at which a tone cannot be told from its alias. For a fast tone, three
# months of each year give 0.90, and two give 0.95.
ALIAS_SIMILARITY = 0.95
# The squared change between snapshots, over its mean, that is a repeat. Rounding stays far below.
REPEAT_LEVEL = 1e-3

# The oscillations of a peak.

# The ratio of two eigenvalues that is a clear gap. A convected jet with one maximum has none above
# 4, and a tower's two close resonances are followed by one above 20.
EIGENVALUE_GAP = 8
# The most oscillations that one peak can hold.
MAX_OSCILLATIONS = 3
# The Kolmogorov-Smirnov distance of two spectra from which each gets a filter of its own.
SPECTRAL_SEPARATION = 0.5
# The least share of an oscillation's energy that makes its second phase a mode.
SECOND_PHASE_SHARE = 0.01

# Filters.

# How many of the strongest other patterns a filter must keep out.
COMPETITORS = 8
# The share of a pattern from which only the frequency tells two modes apart.
RIVAL_PATTERN = 0.5
# A wide filter would capture a peak that has that share of its pattern, and that of its energy.
CAPTURED_PATTERN, CAPTURED_ENERGY = 0.1, 0.01

# Trends and broad modes.

# The cycles in the record below which a mode is a trend: nearer to half a cycle than to one.
TREND_CYCLES = 0.75
# The cosines after the trend's, through which the power law of its background is fitted.
TREND_COSINES = 16
# The ratio by which a pattern dominates the next. El Niño has 4 to 6.
DOMINANCE = 2
# The fewest places of a broad mode's band, since some pattern always dominates a few.
FEWEST_BROAD_PLACES = 8
# The least share that a broad mode has of the energy that the other modes leave.
BROAD_SHARE = 0.02
# The share of the strongest patterns' energy that its own must have where its band grows.
STRONGEST_SHARE = 0.5
# The share of a stronger mode that can be put down to errors in fitting that: over the whole
# record, and while the weaker lasts. The wake's instability has 0.35, and its leftovers 0.05.
DISTORTION_SHARE, DISTORTION_AT_ONCE = 0.01, 0.1
# The share of a pattern that lies in another's span if the two are the same. The wake's
# instability and its shedding, which must stay apart, share 0.6.
SAME_PATTERN = 0.9
# The level, over that of the lower of two maxima, at which a spectrum has a valley.
VALLEY_LEVEL = 0.25

# Events.

# The share of the time that holds half of the energy of a brief mode. Gaussian noise needs 19%.
BRIEF_SHARE = 0.05
# A mode is an event if that share of its energy lies within that share of the record.
EVENT_ENERGY, EVENT_DURATION = 0.9, 0.5
# The fewest steps of an event's own time, which must leave its peak some side bands.
SHORTEST_EVENT = 32
# The share of an event's pattern that must be left when those of the other modes are kept out.
OWN_PATTERN_SHARE = 0.01

# Classification.

# The share of the weaker one's energy that a mode and a component must have in common.
MATCHING_SHARE = 0.5
# The share of a component that the modes must hold together, or it is named as left over.
EXPLAINED_SHARE = 0.5


def strongest_first(energy: float) -> float:
    """Return a sort key for falling energy, rounded so that rounding error cannot break a tie."""
    return -round(math.log(energy), 6)
