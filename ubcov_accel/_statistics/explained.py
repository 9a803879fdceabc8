"""Communities whose mean the covariates explain wholly, as a total does that of its parts."""

import numpy as np

from .._backend.arrays import Array, cast, fails, is_traced, namespace, to_host
from .._backend.autodiff import stop_gradient
from .._backend.errors import some, warn
from .._inputs.residuals import Residuals
from .._kernels.dispatch import kernel_for
from .._partition.basis import to_means
from .._partition.partition import Partition, unsigned


def varying_scores(
    variances: Array, residuals: Residuals, weight: Array | None, partition: Partition
) -> Array | None:
    """For scores with these variances (..., K): 0 where they are only rounding, and else 1.

    It is None if they all vary. `weight` is what the residuals were multiplied by.
    """
    xp, plain = namespace(variances), unsigned(partition)
    limits = xp.stack([residuals.rounding, residuals.most_rounding], axis=-2)
    limits = limits if weight is None else limits * stop_gradient(weight)[..., None, :]
    sums, _ = kernel_for(limits).block_sums(limits, plain, None, None, False)
    # The errors of a community's features add up where they all come from one rounded total.
    noise = xp.minimum(sums[..., 0, :], to_means(sums, plain)[..., 1, :])
    is_noise = (variances > 0) & (variances < noise**2)
    if not is_traced(is_noise):
        if not fails(~is_noise):
            return None
        _warn_of_explained(is_noise, partition)
    return cast(~is_noise, variances.dtype)


def _warn_of_explained(is_noise: Array, partition: Partition) -> None:
    found = np.flatnonzero(to_host(is_noise).reshape(-1, partition.n_communities).any(axis=0))
    warn(
        "The scores of these communities are 0 once adjusted, because the covariates explain their "
        f"sums wholly, or those are constant: {some([partition.names[k] for k in found])}. Do not "
        "adjust for a total of a community's features."
    )
