"""One replicate of `links` on a kind of rows: its test of 0, and that of a difference."""

from functools import partial

import numpy as np

import ubcov_accel as ub
from bench.error_rates import fits, questions
from bench.error_rates.questions import between, partly_within, within
from bench.error_rates.rows import population

EVERY = 1 - 1e-9  # a false discovery rate at which every pair is listed


def rates(found, truth=None):
    """The share of pairs with p ≤ 0.05, whether any has q ≤ 0.05, and the coverage of θ."""
    table, K = found.summary().columns, found.partition.n_communities
    b = np.zeros((K, K))
    b[np.triu_indices(K)] = 0 if truth is None else truth[K:]
    b, pairs = b[found.first, found.second], K * (K - 1) / 2
    misses = np.sum((b < table["lower"]) | (table["upper"] < b)) / pairs
    return np.sum(table["p_value"] <= 0.05) / pairs, np.any(table["q_value"] <= 0.05), 1 - misses


def zero(kind, rng, standardize=False):
    linked, unlinked, signs = (
        ub.links(
            kind.draw(rng, x), kind.partition, EVERY, standardize=standardize, **kind.options()
        )
        for x in (None, "unlinked", "signs")
    )
    power, _, coverage = rates(linked, fits.truth(kind.population, standardize))
    return {
        "false alarms, links": rates(unlinked)[0],
        "any false link": rates(unlinked)[1],
        "false alarms, links with random signs": rates(signs)[0],
        "any false link with random signs": rates(signs)[1],
        "coverage, links": coverage,
        "power, links": power,
        "cautioned": bool(linked.summary().cautions),
    }


def difference(kind, rng, design, covariates=False, standardize=False):
    """Under the second null, no link exists, and one group has three times the other's spread.

    The planted effect turns the first community round in the second group.
    """
    if kind.gaps or (groups := design(kind, rng)) is None:
        return None
    options = questions.options_for(kind, rng, groups, True, covariates)
    options |= {"groups": groups, "standardize": standardize}
    draw, (factors, truth) = (
        kind._replace(category=0).draw,
        questions.stretched(kind.population, -1),
    )
    X, first = draw(rng), groups[:, None] == 0
    means = 3 * population(kind.population)[0].std(axis=0) * first
    null, spread, planted = (
        ub.links(rows + means, kind.partition, EVERY, **options)
        for rows in (X, draw(rng, "signs") * np.where(first, 3, 1), X * np.where(first, 1, factors))
    )
    p_values = planted.summary().columns["p_value"]
    return {
        "false alarms": rates(null)[0],
        "any false": rates(null)[1],
        "false alarms, unequal spreads": rates(spread)[0],
        "any false, unequal spreads": rates(spread)[1],
        "coverage": rates(null)[2] if standardize else rates(planted, truth)[2],
        "power": np.sum(p_values[planted.first == 0] <= 0.05) / (kind.partition.n_communities - 1),
        "cautioned": bool(null.summary().cautions),
    }


CELLS = {
    "links": zero,
    "links, standardised": partial(zero, standardize=True),
    "links, groups": partial(difference, design=between(1, 1)),
    "links, groups, 1 : 3, standardised and adjusted": partial(
        difference, design=between(1, 3), covariates=True, standardize=True
    ),
    "links, groups, 1 : 7": partial(difference, design=between(1, 7)),
    "links, groups, paired": partial(difference, design=within),
    "links, groups, partly paired": partial(difference, design=partly_within),
}
