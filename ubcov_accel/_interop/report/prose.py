"""The report's sentences: its findings, a paragraph for a methods section, and the versions."""

import platform
from collections.abc import Sequence
from importlib.metadata import distributions, version

import numpy as np

from ..._estimators.fitted import Fitted
from ..._inference.association import Association
from ..._inference.comparison import Comparison
from ..._inference.diagnostics import Diagnostics
from ..._inference.links import Links
from ..._partition.partition import Partition, is_signed

_ADJUSTED = ", adjusted for the covariates"


def counted(count: int, one: str, several: str = "") -> str:
    """A count with its noun."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def on_partition(part: Partition) -> str:
    """How many communities there are, and how large."""
    sizes = part.sizes[: part.n_communities - part.n_singletons]
    if not len(sizes):
        return "No feature was assigned to a community."
    span = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
    alone = f", with {part.n_singletons:,} left unassigned" if part.n_singletons else ""
    communities = counted(len(sizes), "community", "communities")
    text = f"The features formed {communities} of size {span}{alone}."
    if is_signed(part):
        text += f" The sign of {counted(int(np.sum(part.signs < 0)), 'feature')} was reversed."
    return text


def on_check(check: Diagnostics) -> str:
    """How much the blocks explain."""
    return (
        f"The blocks explain {float(check.explained):.0%} of the variation among the pairs of "
        f"assigned features. Exactly uniform blocks would explain about "
        f"{float(check.explained_if_uniform):.0%} with this many samples."
    )


def on_comparison(comparison: Comparison, level: float) -> str:
    """The global test, and how many parameters differ."""
    sizes = zip(comparison.groups, comparison.sizes, strict=True)
    groups = " and ".join(f"{group} (n = {n:,})" for group, n in sizes)
    found = comparison.summary(level).columns["adjusted_p_value"] <= 1 - level
    p, count = comparison.p_value, comparison.permutations
    least = f", the least that {count:,} permutations can give" * (p < 1.5 / (count + 1))
    return (
        f"The test that {groups} have the same parameters gives p = {p:.2g}{least}. Of "
        f"{len(found):,} differences, {found.sum():,} had an adjusted p ≤ {1 - level:.3g}."
    )


def on_association(association: Association) -> str:
    """How many relations were found, and the strongest."""
    p, q = association.p_values, association.q_values
    k, j = np.unravel_index(p.argmin(), p.shape)
    return (
        f"Of {q.size:,} relations between a community and a trait, {np.sum(q <= 0.05):,} had "
        f"q ≤ 0.05. The clearest is that of community {association.communities[k]} with "
        f"{association.traits[j]} (r = {association.correlation[k, j]:.2f}, q = {q[k, j]:.2g})."
    )


def comparison_method(comparison: Comparison) -> str:
    """How the groups were compared."""
    units = ", in units of the pooled standard deviations," * comparison.standardize
    within = " that respect the clusters" * comparison.clustered
    return (
        f"The parameters of the groups {' and '.join(map(str, comparison.groups))}{units} were "
        f"compared by a studentised permutation test{_ADJUSTED * comparison.adjusted}, with "
        f"{comparison.permutations:,} permutations{within} "
        "and family-wise adjusted p-values."
    )


def links_method(links: Links) -> str:
    """How the links were tested."""
    test = "for a covariance of 0 by the larger of Pearson's and a sandwich p-value"
    if links.groups:
        test = "for a difference between the groups {} and {} by Welch's test".format(*links.groups)
        test += ", with the largest of two sandwich variances and the normal-theory one"
    return (
        f"Each pair of communities was tested {test}. The false discovery rate over all pairs was "
        f"held to {links.fdr:g} by the Benjamini–Hochberg procedure."
    )


def association_method(association: Association) -> str:
    """How the traits were tested."""
    kind = "clustered (CR3)" if association.clustered else "sandwich (HC3)"
    errors = f"{kind} standard errors and " * association.robust
    return (
        "Each community's score, the mean of its features, was regressed on each "
        f"trait{_ADJUSTED * association.adjusted}, with {errors}Benjamini–Hochberg q-values over "
        "all the tests."
    )


def methods(
    fit: Fitted,
    before: Sequence[str],
    intervals: tuple[float, float | None, bool],
    after: Sequence[str],
) -> str:
    """What was done, for a paper. `intervals` are the level, fdr and corrected of `summary`."""
    part = fit.partition
    text = [f"We analysed {part.n_features:,} features in {fit.n:,} samples.", *before]
    if part.detected:
        text.append("Communities of correlated features were detected from the data.")
    text += [on_partition(part), fit._estimator_text()]
    if fit.n_covariates:
        text.append(
            f"The estimates are those of the least-squares residuals on an intercept and "
            f"{counted(fit.n_covariates, 'covariate term')}, with {fit.df:,} degrees of freedom."
        )
    text += [*fit._tests_text(*intervals), *after]
    return " ".join([*text, f"The analysis used ubcov_accel {version('ubcov-accel')}."])


def versions() -> str:
    """The software that made the page."""
    names = "ubcov_accel", "numpy", "scipy", "numba", "matplotlib"
    installed = (name for name in names if any(distributions(name=name)))
    listed = ", ".join(f"{name} {version(name)}" for name in installed)
    return f"{listed}; Python {platform.python_version()} on {platform.system()}"
