"""`report`: gather a fit's results, and write them as one page."""

import base64
import dataclasses
import datetime
import hashlib
import os
from collections.abc import Hashable, Mapping, Sequence
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backend.arrays import quiet, to_host
from ..._backend.checks import check_type, import_extra
from ..._backend.drafts import draft_of
from ..._backend.errors import InputError, UBError
from ..._detection.detection_curve import DetectionCurve
from ..._estimators.fitted import Fitted
from ..._inference.association import Association
from ..._inference.comparison import Comparison
from ..._inference.diagnostics import Diagnostics
from ..._inference.links import Links
from ..._inference.same_data import require_fitted_matrix, require_fitted_rows
from ..._inference.scores import block_means, opposition, score_correlations
from ..._inputs.dataset import Dataset
from ..._inputs.opening import Data
from ..._results.table import Table
from . import prose, sections
from .communities import community_tables
from .model_check import check_model
from .parts import Code, Part, Quote

_MAX_ROWS = 1_000_000  # as in the command's table, so that both give the same q-values


def report(
    path: str | os.PathLike[str],
    fit: Fitted,
    data: Data,
    *results: Comparison | Association | DetectionCurve | Links,
    level: float = 0.95,
    fdr: float | None = None,
    corrected: bool = False,
    title: str = "Communities and their covariances",
    read: Sequence[str] = (),
    left_out: Mapping[str, Sequence[Hashable]] | None = None,
    samples: Sequence[Hashable] | None = None,
    methods: Sequence[str] = (),
    cautions: Sequence[str] | None = None,
    command: str | None = None,
    overwrite: bool = False,
) -> Diagnostics | None:
    """Write a fit as one page of HTML that opens offline. It needs the `plot` extra.

    The page has the heat maps, the communities with their hubs, the estimates in a table that
    sorts and filters, the model check, a paragraph for a methods section, and the versions. Long
    tables are cut, and say so, to keep it to a few megabytes. It takes a few reads of the data and
    a few seconds.

    Parameters
    ----------
    path : path
    fit : the result of any estimator
    data : array of shape (n, p), or (p, p)
        What was fitted: X, or the matrix for a fit from one. Other data are refused.
    *results : what `compare`, `associate`, `links` or `detection_curve` returned
        Each gets a place on the page.
    level, fdr, corrected
        As in `Fit.summary`.
    title : str
    read : sentences, optional
        Where the data came from.
    left_out : mapping, optional
        From a reason to the names of what was left out for it.
    samples : n names, optional
        For rows that have none in `data`.
    methods : sentences, optional
        What was done before the fit, for the methods paragraph.
    cautions : sentences, optional
        In place of those of the fit and the results.
    command : str, optional
        What to run to get the page again.
    overwrite : bool
        Replace an existing file.

    Returns
    -------
    Diagnostics or None
        The page's model check: that of the assigned features, or of a random choice of them where
        all would take long. None if there is nothing to check, and the page then says why.

    Examples
    --------
    >>> import tempfile
    >>> m = ub.UBMatrix([1.0, 1.0], [[2.0, 1.0], [1.0, 2.0]], [0] * 20 + [1] * 20)
    >>> X = m.sample(500)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     check = ub.report(f"{folder}/report.html", ub.fit(X, m.partition), X)
    >>> bool(check.explained > 0.99)
    True
    """
    check_type(fit, "fit", Fitted, "the result of an estimator")
    for result in results:
        kinds = tuple(sections.CONTRIBUTIONS)
        check_type(
            result, "Each result", kinds, "from compare, associate, links or detection_curve"
        )
    for name, sentences in ("read", read), ("methods", methods), ("cautions", cautions or ()):
        check_type(sentences, name, (list, tuple), "a list of sentences")
    if samples is not None and len(samples) != fit.n:
        raise InputError(f"samples must name the {fit.n:,} rows, but has {len(samples):,} names.")
    summary = fit._tested_summary(level, fdr, corrected, _MAX_ROWS)

    with draft_of(path, overwrite) as draft:
        part, members = fit.partition, None
        rows = None if fit.mean is None else fit.to(np)._prepare(data)
        if rows is None:
            require_fitted_matrix(fit, data)
        else:
            require_fitted_rows(fit, rows)
            data = rows.raw
            samples = rows.raw.samples if samples is None else samples
            centred = dataclasses.replace(rows, center=True)  # as `membership` takes them
            members = to_host(score_correlations(centred, block_means(centred))).astype(np.float64)
        check, on_check = _check(fit, data, samples)
        size = f"The fit is of {fit.n:,} samples and {part.n_features:,} features."
        page: dict[str, list[Part]] = {
            "Data": [*sections.on_data(read, left_out or {}), size],
            "Heat maps": sections.on_heat_maps(fit, data),
            "Communities": community_tables(part, members),
        }
        findings, tests = [prose.on_partition(part)], list[str]()
        for result in results:
            added = sections.CONTRIBUTIONS[type(result)](result, level)
            page.setdefault(added.heading, []).extend(added.parts)
            findings += added.findings
            tests += added.methods
        page["Estimates"] = sections.on_estimates(fit, summary, level, fdr, corrected)
        page["Model check"] = on_check
        page["Methods"] = [Quote(prose.methods(fit, methods, (level, fdr, corrected), tests))]
        page["Versions"] = [prose.versions(), *([Code(command)] if command else [])]
        if cautions is None:
            cautions = _cautions(fit, rows, summary, members)
            cautions += [x for result in results for x in result.summary().cautions.values()]
        counts = {"samples": fit.n, "features": part.n_features}
        counts |= {"communities": part.n_communities - part.n_singletons}
        counts |= {"unassigned": part.n_singletons} if part.n_singletons else {}
        html = _render(
            title=title,
            subtitle=f"{summary.title.partition(', n =')[0]} · {datetime.date.today()}",
            counts={name: f"{count:,}" for name, count in counts.items()},
            findings=findings + ([] if check is None else [prose.on_check(check)]),
            warnings=list(dict.fromkeys(cautions)),
            sections=page,
        )
        draft.write_bytes(html.encode(errors="backslashreplace"))
    return check


def _check(
    fit: Fitted, data: Data, samples: Sequence[Hashable] | None
) -> tuple[Diagnostics | None, list[Part]]:
    """The model check, and its section."""
    try:
        with quiet():  # the check takes fourth powers, which overflow before the fit does
            check = check_model(fit, data)
    except ValueError as error:
        cause = error.cause("the table") if isinstance(error, UBError) else error
        return None, [f"The model could not be checked. {cause}"]
    return check, sections.on_check(fit, check, range(fit.n) if samples is None else list(samples))


def _cautions(
    fit: Fitted, rows: Dataset | None, summary: Table, members: NDArray[Any] | None
) -> list[str]:
    """The summary's cautions, with what the rows show in place of the advice to check them."""
    cautions = {kind: text for kind, text in summary.cautions.items() if kind != "unchecked"}
    if rows is not None and members is not None:
        cautions |= opposition(members, fit.partition, fit.n)[1] | fit._measured_cautions(rows)
    return list(cautions.values())


def _render(**content: object) -> str:
    template, style, script = (
        files(__package__).joinpath(f"page.{kind}").read_text(encoding="utf-8")
        for kind in ("html", "css", "js")
    )
    environment = import_extra("jinja2", "plot").Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    # The page's security policy lets this script run, and no other.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = environment.from_string(template)
    return str(page.render(style=style, script=script, script_digest=digest, **content)).lstrip()
