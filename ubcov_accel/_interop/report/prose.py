"""The report's sentences: its findings, a paragraph for a methods section, and the versions."""

import platform
from collections.abc import Sequence
from importlib.metadata import distributions, version

import numpy as np

from ..._estimators.bordered import BorderedFit
from ..._estimators.refined.result import RefinedFit
from ..._estimators.result import Fitted
from ..._estimators.shrunk import ShrunkFit
from ..._estimators.thresholded import ThresholdedFit
from ..._estimators.uniform import Fit
from ..._inference.association import Association
from ..._inference.comparison import Comparison
from ..._inference.diagnostics import Diagnostics
from ..._partition.partition import Partition, is_signed

_PAPER = "(Yang, Chen and Chen, The American Statistician, 2024)"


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


def on_estimator(fit: Fitted) -> str:
    """The model and its estimator."""
    if isinstance(fit, RefinedFit):
        return (
            "The covariance matrix was estimated by shrinkage towards a model with one factor for "
            "each community, in which each feature has its own loading and variance. The amount "
            f"was chosen by cross-validation. This extends the uniform-block model {_PAPER}."
        )
    text = (
        f"The {'correlation' if fit.standardize else 'covariance'} matrix was estimated under the "
        f"uniform-block model {_PAPER}, in which the features of a community share one variance, "
        "and one covariance with each community."
    )
    if isinstance(fit, ShrunkFit):
        return f"{text} The links between communities were shrunk by {float(fit.shrinkage):.1%}."
    if isinstance(fit, ThresholdedFit | BorderedFit):
        entries = "blocks" if isinstance(fit, ThresholdedFit) else "unassigned features"
        chosen = ", a level chosen by resampling" * (getattr(fit, "risk", None) is not None)
        level = f"{fit.rule}-thresholded at {float(fit.threshold):.3g}{chosen}"
        return f"{text} The covariances of the {entries} were {level}."
    return text


def _on_intervals(fit: Fit, level: float, fdr: float | None, corrected: bool) -> list[str]:
    errors = "sandwich" if fit.robust else "normal-theory"
    kind = "a small-sample correction, on a scale that keeps them in range"
    text = [f"The {100 * level:g}% confidence intervals used {errors} standard errors."]
    if corrected:
        text = [f"{text[0][:-1]} and {kind}."]
    if fit.pairwise:
        text.append("Missing values were handled by using the available pairs.")
    if fdr is not None:
        text.append(
            f"The false discovery rate of the links between communities was held to {fdr:g} by "
            "the Benjamini–Hochberg procedure."
        )
    return text


def methods(
    fit: Fitted,
    before: Sequence[str],
    intervals: tuple[float, float | None, bool],
    results: Sequence[object],
) -> str:
    """What was done, for a paper. `intervals` are the level, fdr and corrected of `summary`."""
    part = fit.partition
    text = [f"We analysed {part.n_features:,} features in {fit.n:,} samples.", *before]
    if part.detected:
        text.append("Communities of correlated features were detected from the data.")
    text += [on_partition(part), on_estimator(fit)]
    if fit.n_covariates:
        text.append(
            f"The estimates are those of the least-squares residuals on an intercept and "
            f"{counted(fit.n_covariates, 'covariate term')}, with {fit.df:,} degrees of freedom."
        )
    if isinstance(fit, Fit):
        text += _on_intervals(fit, *intervals)
    for result in results:
        adjusted = ", adjusted for the covariates" * getattr(result, "adjusted", False)
        if isinstance(result, Comparison):
            units = ", in units of the pooled standard deviations," * result.standardize
            text.append(
                f"The parameters of the groups {' and '.join(map(str, result.groups))}{units} were "
                f"compared by a studentised permutation test{adjusted}, with "
                f"{result.permutations:,} permutations and family-wise adjusted p-values."
            )
        if isinstance(result, Association):
            errors = "sandwich (HC3) standard errors and " * result.robust
            text.append(
                "Each community's score, the mean of its features, was regressed on each "
                f"trait{adjusted}, with {errors}Benjamini–Hochberg q-values over all the tests."
            )
    return " ".join([*text, f"The analysis used ubcov_accel {version('ubcov-accel')}."])


def versions() -> str:
    """The software that made the page."""
    names = "ubcov_accel", "numpy", "scipy", "numba", "matplotlib"
    installed = (name for name in names if any(distributions(name=name)))
    listed = ", ".join(f"{name} {version(name)}" for name in installed)
    return f"{listed}; Python {platform.python_version()} on {platform.system()}"
