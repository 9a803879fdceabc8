"""The intervals and tests of a plain fit, with each of its options."""

import functools

import numpy as np

import ubcov_accel as ub
from bench.error_rates.rows import population


@functools.cache
def truth(name, standardize):
    """The θ of a population."""
    P, part = population(name)
    return ub.fit(P, part, center=False, standardize=standardize).theta


def sampling_weights(X, rng):
    """Rows are kept with chances from 0.1 to 0.9 that rise with their mean, and weighted back."""
    chances = 0.1 + 0.8 * X.mean(axis=1).argsort().argsort() / (len(X) - 1)
    return (rng.random(len(X)) < chances) / chances


def replicate(
    kind, rng, robust, corrected, standardize, clusters=True, exact=False, weighted=False
):
    """The rates in one table of each null hypothesis, and in one with the population's links."""
    kind = kind._replace(n=2 * kind.n) if weighted else kind  # half of those rows are kept
    options = kind.options()
    if weighted and (kind.gaps or kind.category or (corrected and kind.cluster)):
        return None  # these are refused
    if not robust and kind.gaps:
        return None  # gaps imply sandwich errors
    if not (robust and clusters) and options.pop("clusters", None) is None and not clusters:
        return None

    def summary(null):
        X = kind.draw(rng, null)
        options["weights"] = sampling_weights(X, rng) if weighted else None
        fit = ub.fit(X, kind.partition, robust=robust, standardize=standardize, **options)
        return fit.summary(fdr=0.05, corrected=corrected, exact=exact)

    linked, theta = summary(None), truth(kind.population, standardize)
    table = linked.columns
    is_a, is_link = table["parameter"] == "a", table["community_1"] != table["community_2"]
    is_own, covered = ~is_a & ~is_link, (table["lower"] <= theta) & (theta <= table["upper"])
    # An a of exactly 0, as a community of one has, and the b that goes with it, are not tested.
    grouped = kind.partition.sizes > 1
    unlinked, signs, independent = (summary(x).columns for x in ("unlinked", "signs", "features"))
    return {
        "false alarms, links": np.mean(unlinked["p_value"][is_link] <= 0.05),
        "any false link": unlinked["q_value"][is_link].min() <= 0.05,
        "false alarms, links with random signs": np.mean(signs["p_value"][is_link] <= 0.05),
        "any false link with random signs": signs["q_value"][is_link].min() <= 0.05,
        "false alarms, own b": np.mean(independent["p_value"][is_own][grouped] <= 0.05),
        "coverage, a": covered[is_a][grouped].mean(),
        "coverage, own b": covered[is_own][grouped].mean(),
        "coverage, links": covered[is_link].mean(),
        "power, links": np.mean(table["p_value"][is_link] <= 0.05),
        "power, own b": np.mean(table["p_value"][is_own][grouped] <= 0.05),
        "cautioned": bool(linked.cautions),
    }


def _cells():
    plain = {"robust": False, "corrected": False, "standardize": False}
    yield "fit, exact", functools.partial(replicate, exact=True, **plain)
    for scale, standardize in ("", False), (", standardised", True):
        run = functools.partial(replicate, standardize=standardize)
        for robust in False, True:
            for corrected in False, True:
                name = "fit" + ", robust" * robust + ", corrected" * corrected + scale
                yield name, functools.partial(run, robust=robust, corrected=corrected)
        yield (
            f"{name}, no clusters",
            functools.partial(run, robust=True, corrected=True, clusters=False),
        )
        for corrected in False, True:
            name = "fit, weighted" + ", corrected" * corrected + scale
            yield name, functools.partial(run, robust=True, corrected=corrected, weighted=True)


CELLS = dict(_cells())
RECOMMENDED = {"fit, robust, corrected", "fit, robust, corrected, standardised"}
