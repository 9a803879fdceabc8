"""The report's tables of the communities and of their features."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._partition.partition import Partition, is_signed, starts
from ..._results.table import name_column
from .parts import Folded, Part, table

_HUBS = 5


def community_tables(part: Partition, membership: NDArray[Any] | None) -> list[Part]:
    """Each community with its hubs, and each feature with its `membership`, if that is known."""
    K, edges = part.n_communities - part.n_singletons, starts(part)
    if not K:
        return ["There are no communities: every feature is unassigned."]
    strength = np.zeros(part.n_features) if membership is None else membership * part.signs
    members = np.lexsort((-strength, part.codes))[: edges[K]]  # by community, with the hubs first
    codes, names = part.codes[members], name_column(part.names[:K])
    features = name_column(part.features or range(part.n_features))[members]
    rank = np.arange(1, len(members) + 1) - edges[codes]

    communities = {"community": names, "features": part.sizes[:K]}
    each: dict[str, NDArray[Any]] = {"feature": features, "community": names[codes]}
    if is_signed(part):
        each["sign"] = part.signs[members]
        communities["reversed"] = np.bincount(codes[part.signs[members] < 0], minlength=K)
    text = (
        "The hubs need the samples themselves, so the table names each community's first features."
    )
    if membership is not None:
        each |= {"membership": membership[members], "rank": rank}
        communities["membership"] = np.bincount(codes, strength[members]) / part.sizes[:K]
        text = (
            "A sample's score in a community is the mean of its features there, as fitted. A "
            "feature's membership is its correlation with the score, and the hubs are the features "
            "with the largest. The table gives each community's mean membership."
        )
    if is_signed(part):
        text += " A reversed feature counts with the sign −1."
    hubs = (features[edges[k] : edges[k + 1]][:_HUBS] for k in range(K))
    title = "first features" if membership is None else "hubs"
    communities[title] = name_column(", ".join(map(str, x)) for x in hubs)

    by_size, by_rank = (np.argsort(x, kind="stable") for x in (-part.sizes[:K], rank))
    example = "" if membership is None else "rank<=20"
    listed = table(each, priority=by_rank, kept="the first of each community", example=example)
    return [
        text,
        table(communities, priority=by_size, kept="the largest"),
        Folded(f"Look up the {len(members):,} features in communities", listed),
    ]
