"""A seeded part of `python -m bench.error_rates`."""

import pytest

from bench.error_rates.measure import MOST_ERRORS, errors, measure
from bench.error_rates.rows import KINDS

REPLICATES = 100
FIT = "fit, robust, corrected"


@pytest.fixture
def rates(request, kind, cell):
    if KINDS[kind].population not in ("normal", "wide", "rare"):
        request.getfixturevalue("paper_data")
    return measure(kind, cell, REPLICATES)


@pytest.mark.parametrize(
    ("kind", "cell"),
    [
        ("rare counts", FIT),
        ("normal, 15 rows", f"{FIT}, standardised"),
        ("leukaemia, 24 rows", f"{FIT}, standardised"),
        ("a fifth missing", FIT),
        ("leukaemia", "fit, weighted, corrected"),
        ("categories of 6", FIT),
        ("duplicated", FIT),
        ("10 donors", f"{FIT}, standardised"),
        ("time series, runs of 60", FIT),
        ("rare counts", "links"),
        ("leukaemia", "links, groups"),
        ("paired", "links, groups, partly paired"),
        ("categories of 6", "compare"),
        ("duplicated", "compare"),
        ("paired", "compare, partly paired"),
        ("leukaemia", "associate, robust, categories"),
        ("10 donors", "associate, robust"),
        ("paired", "associate, robust, paired"),
        ("normal, large communities", "mean_tests, adjusted"),
    ],
)
def test_the_recommended_options_hold(rates):
    for name, rate in errors(rates).items():
        assert rate.value <= MOST_ERRORS + 2 * rate.error, name
    # A test that never rejects would pass the check above.
    assert all(x.value > 0.05 for name, x in rates.items() if name.startswith("power"))


@pytest.mark.parametrize(
    ("kind", "cell"),
    [
        ("rare counts", "fit, robust"),
        ("normal, 30 rows", "fit, robust, standardised"),
        ("duplicated", f"{FIT}, no clusters"),
        ("duplicated", "compare, without clusters"),
        ("10 donors", "associate, robust, without clusters"),
        ("liver", "mean_tests"),
    ],
)
def test_what_fails_says_so(rates):
    assert any(x.value > MOST_ERRORS + 2 * x.error for x in errors(rates).values())
    for name, rate in errors(rates).items():
        assert rate.silent <= MOST_ERRORS, name
