"""One replicate of `compare`, `associate` or `mean_tests` on a kind of rows, for each design.

A cell gives shares from 0 to 1, or None where its design does not apply to the kind.
"""

from functools import cache, partial

import numpy as np
from scipy.stats import false_discovery_control

import ubcov_accel as ub
from bench.error_rates.rows import population

PERMUTATIONS = 99
STRETCH = 1.5  # the planted effect of `compare`: the first community's factor in group 1
SHIFT = 3  # that of the others, in standard errors of independent rows


def units(kind):
    """Each row's cluster, or the row itself."""
    return np.arange(kind.n) // (kind.cluster or 1)


def between(*shares):
    """A design that deals whole clusters at random into groups with these shares."""

    def design(kind, rng):
        count = units(kind).max() + 1
        labels = np.searchsorted(np.cumsum(shares) / sum(shares), (np.arange(count) + 0.5) / count)
        enough = np.bincount(labels, minlength=len(shares)).min() >= (3 if kind.cluster else 5)
        return rng.permutation(labels)[units(kind)] if enough else None

    return design


def within(kind, rng):
    """Two groups that alternate within each cluster."""
    return np.arange(kind.n) % 2 if kind.cluster else None


def partly_within(kind, rng):
    """Half of the clusters have both groups, and the others have one."""
    both = units(kind) % 4 < 2
    return np.where(both, np.arange(kind.n), units(kind)) % 2 if kind.cluster else None


def measured(kind, rng):
    """A number that is as dependent as the rows."""
    return kind.arrange(lambda m: rng.normal(size=m))


def small_categories(kind, rng):
    """Categories of six rows, or of three clusters, but at most 20 of them."""
    count = min(20, (units(kind).max() + 1) // (3 if kind.cluster else 6))
    return between(*[1] * count)(kind, rng).astype(str) if count > 1 else None


def options_for(kind, rng, groups, clusters, covariates):
    """The recommended options, perhaps less the clusters or with covariates that follow groups."""
    options = {name: x for name, x in kind.options().items() if clusters or name != "clusters"}
    if covariates:
        given = {"category": options["covariates"]} if kind.category else {}
        draws = rng.normal(size=(2, kind.n))[:, units(kind)]
        options["covariates"] = given | {"first": draws[0] + groups, "second": draws[1]}
    return options


def cautioned(table, but=None):
    return bool(table.cautions.keys() - {but})


def coverage(table, truth):
    lower, upper = table.columns["lower"], table.columns["upper"]
    return np.mean(((lower <= truth) & (truth <= upper))[~np.isnan(lower)])


@cache
def stretched(name, factor=STRETCH):
    """Each feature's factor under the planted effect, and the change in θ that it makes."""
    P, part = population(name)
    factors = np.where(part.codes == 0, factor, 1)
    return factors, ub.fit(P * factors, part).theta - ub.fit(P, part).theta


def compare(kind, rng, design, clusters=True, covariates=False, **options):
    if (groups := design(kind, rng)) is None or not (clusters or kind.cluster):
        return None
    options |= options_for(kind, rng, groups, clusters, covariates)
    options |= {"seed": int(rng.integers(2**31)), "permutations": PERMUTATIONS}
    # The categories' effects are left out, because stretching them would change the truth.
    X, (factors, truth) = kind._replace(category=0).draw(rng), stretched(kind.population)
    means = 3 * np.nanstd(X, axis=0) * (groups == 0)[:, None]
    null, planted = (
        ub.compare(rows + means, kind.partition, groups, **options).summary()
        for rows in (X, X * np.where(groups[:, None] == 1, factors, 1))
    )
    sign = 1 * (planted.columns["group"] == 1) - (planted.columns["reference"] == 1)
    covered = [coverage(null, 0)]
    if not options.get("standardize"):
        covered.append(coverage(planted, sign * np.resize(truth, len(sign))))
    return {
        "false alarms": np.mean(null.columns["p_value"] <= 0.05),
        "any false": null.columns["adjusted_p_value"].min() <= 0.05,
        "coverage": np.mean(covered),
        "power": planted.columns["adjusted_p_value"].min() <= 0.05,
        "cautioned": cautioned(null),
    }


def associate(kind, rng, design, clusters=True, covariates=False, uneven=False, **options):
    """With `uneven`, the rows' spread grows with the trait."""
    if (trait := design(kind, rng)) is None or not (clusters or kind.cluster):
        return None
    X, part, categorical = kind.draw(rng), kind.partition, trait.dtype.kind == "U"
    cause = 1.0 * (trait == "1" if categorical else trait)
    options |= options_for(kind, rng, cause, clusters, covariates)
    if uneven:
        X = kind._replace(category=0).draw(rng) * (1 + abs(cause))[:, None]
    spread = population(kind.population)[0][:, part.codes == 0].mean(axis=1).std()
    slope = SHIFT * spread / (cause.std() * kind.n**0.5)
    null, planted = (
        ub.associate(rows, part, trait, **options).summary()
        for rows in (X, X + slope * np.outer(cause, part.codes == 0))
    )
    # The tests of all the categories together come last, and are judged apart from the others.
    p_values = null.columns["p_value"].reshape(-1, part.n_communities)
    return {
        "false alarms": np.mean(p_values[-1] <= 0.05),
        "any false": null.columns["q_value"].min() <= 0.05,
        "coverage": coverage(null, 0),
        "power": planted.columns["p_value"][-part.n_communities] <= 0.05,
        "cautioned": cautioned(null),
    }


def mean_tests(kind, rng, p_values="p_values", samples=1, other_rows=0):
    """The covariance is fitted to the tested rows, or to a number of `other_rows`."""
    # A few rows of rare counts leave some features constant, and such a covariance is refused.
    if kind.gaps or kind.category or (other_rows and kind.population == "rare"):
        return None
    part, tables = kind.partition, [kind.draw(rng) for _ in range(samples)]
    fitted = [kind._replace(n=other_rows, shared=0).draw(rng)] if other_rows else tables
    fits = [ub.fit(X, part).covariance / len(fitted) for X in fitted]
    covariance = sum(fits[1:], fits[0])
    shift = SHIFT * population(kind.population)[0][:, 0].std() * (samples / kind.n) ** 0.5
    null, planted = (
        ub.mean_tests(tables[0] + x, *tables[1:], covariance=covariance)
        for x in (0, shift * (np.arange(part.n_features) == 0))
    )
    return {
        "false alarms": np.mean(getattr(null, p_values) <= 0.05),
        "any false": false_discovery_control(getattr(null, p_values)).min() <= 0.05,
        "power": getattr(planted, p_values)[0] <= 0.05,
        "cautioned": cautioned(null.summary(), "rough factors" if p_values == "p_values" else None),
    }


def robust(design, **options):
    return partial(associate, design=design, robust=True, **options)


CELLS = {
    "compare": partial(compare, design=between(1, 1)),
    "compare, standardised": partial(compare, design=between(1, 1), standardize=True),
    "compare, 1 : 3": partial(compare, design=between(1, 3)),
    "compare, 1 : 7": partial(compare, design=between(1, 7)),
    "compare, 1 : 2 : 3, adjusted": partial(compare, design=between(1, 2, 3), covariates=True),
    "compare, paired": partial(compare, design=within),
    "compare, partly paired": partial(compare, design=partly_within),
    "compare, without clusters": partial(compare, design=between(1, 1), clusters=False),
    "associate": partial(associate, design=measured),
    "associate, categories": partial(associate, design=small_categories),
    "associate, robust": robust(measured),
    "associate, robust, standardised, adjusted": robust(
        measured, standardize=True, covariates=True
    ),
    "associate, robust, unequal variances": robust(measured, uneven=True),
    "associate, robust, 1 : 1": robust(between(1, 1)),
    "associate, robust, 7 : 1": robust(between(7, 1)),
    "associate, robust, paired": robust(within),
    "associate, robust, categories": robust(small_categories),
    "associate, robust, without clusters": robust(measured, clusters=False),
    "mean_tests": partial(mean_tests),
    "mean_tests, adjusted": partial(mean_tests, p_values="adjusted_p_values"),
    "mean_tests, two samples": partial(mean_tests, samples=2),
    "mean_tests, covariance of 15 other rows": partial(mean_tests, other_rows=15),
}
RECOMMENDED = {name for name in CELLS if "without clusters" not in name} - {
    "associate",
    "associate, categories",
}
