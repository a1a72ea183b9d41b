"""Each threshold decides something: with another value, a known answer comes out wrong."""

import sys

import numpy as np
import pytest

from rvmd_dask.solver.detection import thresholds
from tests.solver.detection.flawed import RECORDS, is_right, labelled, tone
from tests.support import unwarned

# The threshold, a value that turns its rule off or makes it too strict, and the record that fails.
RULES = [
    ("SIGNIFICANCE_LEVEL", 1e-9, "ten_years_of_days"),
    ("LINE_SHARE", 1e-6, "ten_years_of_days"),
    ("BAND_SHARE", 1e-300, "jet"),
    ("TREND_SHARE", 25, "white_noise_of_many_points"),
    ("VIEW_SHARE", 1e-100, "level_shift"),
    ("SLIDING_TRIALS", 1e6, "ten_years_of_days"),
    ("SLOWEST_OCTAVE", 1e6, "ten_years_of_days"),
    ("ENERGY_FLOOR", 0.01, "sharp_sawtooth_that_is_low_passed"),
    ("MAX_MODES", 16, "sharp_sawtooth_that_is_low_passed"),
    ("MIN_BANDWIDTH", 6, "white_noise_beside_a_tone_and_a_trend"),
    ("COHERENCE_BINS", 0, "jet"),
    ("FEWEST_COHERENCE_BINS", 96, "low_passed_noise_of_two_patterns"),
    ("LEAST_COHERENCE", 25, "white_noise_beside_a_tone_and_a_trend"),
    ("STEEP_FLANK", 0.125, "ring_down_to_4_percent"),
    ("LINE_HALF_WIDTH", 12, "close_tides"),
    ("STEADY_SHARE", 0.99, "harmonic_at_the_nyquist_frequency"),
    ("LINE_TAPER", 0.99, "white_noise_beside_a_tone_and_a_trend"),
    ("LINE_TAPER_LAG", 24, "low_passed_noise_of_two_patterns"),
    ("LEAST_LINE_EXCESS", 100, "harmonic_at_the_nyquist_frequency"),
    ("COMBINATION_TOLERANCE", 0, "vowel"),
    ("NEAREST_PLACES", 1000, "resonance_with_two_tall_bins"),
    ("HIDDEN_LINE_PATTERNS", 1, "line_under_the_flank_of_a_resonance"),
    ("HIDDEN_LINE_BINS", 4, "line_under_the_flank_of_a_resonance"),
    ("OFF_LEVEL", 0.99, "tone_that_wavers"),
    ("OFF_SHARE", 0.8, "ring_down_to_4_percent"),
    ("NARROWER_PEAK", 0.05, "tones_on_a_hump"),
    ("HUMP_SHARE", 0.99, "tones_on_a_hump"),
    ("FLAW_LEVEL", 1e9, "spike"),
    ("FLAW_NEIGHBOURS", 2, "spike"),
    ("LEAST_FLAW_SHARE", 1, "spike"),
    ("LEAST_MEMORY", 1, "uneven_steps_beside_a_strong_cycle"),
    ("GAP_STEPS", 7, "uneven_steps_beside_a_strong_cycle"),
    ("LEAST_SUPPORT", 25, "spike"),
    ("SKIRT_SHARE", 0, "line_whose_phase_drifts"),
    ("ALIAS_POWER", 0.99, "winters_alone"),
    ("REPEAT_LEVEL", -1, "days_written_four_times"),
    ("EIGENVALUE_GAP", 2, "jet"),
    ("MAX_OSCILLATIONS", 12, "faint_tone_among_many_patterns"),
    ("SPECTRAL_SEPARATION", 0.99, "two_resonances_in_one_peak"),
    ("SECOND_PHASE_SHARE", 0.1, "elliptical_wave"),
    ("COMPETITORS", 2, "the_wake"),
    ("RIVAL_PATTERN", 2, "line_whose_phase_drifts"),
    ("TREND_CYCLES", 0.1, "chirp_beside_a_parabola"),
    ("DOMINANCE", 8, "weak_resonance_on_a_red_slope"),
    ("FEWEST_BROAD_PLACES", 64, "chirp_beside_a_parabola"),
    ("BROAD_SHARE", 0.2, "weak_resonance_on_a_red_slope"),
    ("STRONGEST_SHARE", 0.99, "the_wake_with_a_long_limit_cycle"),
    ("DISTORTION_SHARE", 0, "the_wake"),
    ("DISTORTION_AT_ONCE", 0, "the_wake"),
    ("SAME_PATTERN", 0, "the_wake"),
    ("VALLEY_LEVEL", 0, "chirp_beside_a_parabola"),
    ("BRIEF_SHARE", 0.5, "uneven_steps_beside_a_strong_cycle"),
    ("EVENT_ENERGY", 0.9999, "the_wake"),
    ("EVENT_DURATION", 0, "the_wake"),
    ("SHORTEST_EVENT", 4096, "burst_before_a_long_steady_record"),
    ("OWN_PATTERN_SHARE", 1, "burst_before_a_long_steady_record"),
    ("MATCHING_SHARE", 0.99, "the_wake"),
]
TESTED_BELOW = {
    "ALIAS_SIMILARITY",
    "CAPTURED_PATTERN",
    "CAPTURED_ENERGY",
    "TREND_COSINES",
    "EXPLAINED_SHARE",
}


@pytest.fixture
def change(monkeypatch):
    def changed(name, value):
        for key, module in list(sys.modules.items()):
            if key.startswith("rvmd_dask.solver") and hasattr(module, name):
                monkeypatch.setattr(module, name, value)

    return changed


def decomposed(name, *arguments):
    with unwarned():
        return RECORDS[name](np.random.default_rng(1))[0].rvmd.decompose(*arguments)


def test_every_threshold_has_a_test():
    assert {name for name, *_ in RULES} | TESTED_BELOW == set(filter(str.isupper, vars(thresholds)))


@pytest.mark.parametrize(("name", "value", "record"), RULES)
def test_the_rule_decides_its_record(change, name, value, record):
    assert is_right(record, 0) and is_right(record, 1)  # which also imports the solver
    change(name, value)
    assert not (is_right(record, 0) and is_right(record, 1))


def test_alias_similarity_decides_the_warning(change):
    assert "alias" not in decomposed("fast_tone_in_winters_alone").warnings
    change("ALIAS_SIMILARITY", 0.85)
    assert "alias" in decomposed("fast_tone_in_winters_alone").warnings


@pytest.mark.parametrize("name", ["CAPTURED_PATTERN", "CAPTURED_ENERGY"])
def test_a_wide_filter_keeps_clear_of_a_tone_that_it_could_capture(change, name):
    def distance():
        modes = decomposed("tones_on_a_hump")
        return float(np.ptp(modes.filter_frequency.values) / modes.pattern_bandwidth.max())

    assert distance() > 0.499
    change(name, 100)
    assert distance() < 0.49


def test_trend_cosines_give_a_trend_its_p_value(change):
    assert decomposed("warming").p_value < 0.01
    change("TREND_COSINES", 3)
    assert not (decomposed("warming").p_value < 0.01).any()


def test_explained_share_decides_what_is_named_as_left_over(change):
    data = labelled(tone(0.1, 400).real + 0.5 * tone(0.3, 400).real)
    assert "around 0.3" in data.rvmd.decompose(1).left_over
    change("EXPLAINED_SHARE", -1)
    assert "left_over" not in data.rvmd.decompose(1).attrs
