"""The refined fit of a table with gaps, by stochastic EM.

Each round fits the table with a draw in every gap. Conditional means would vary less than real
values, so a fit to them would understate the noise. Then each row's gaps are predicted again, from
the fit without that row, which would otherwise give back the values that it already holds.
"""

import numpy as np

from ..._backend import linalg
from ..._backend.arrays import Array, constant, namespace
from ..._backend.linalg import matmul, transpose
from ..._backend.progress import progress
from ..._inputs.dataset import Dataset
from ..._inputs.source import InMemory
from ..._matrix.refined import RefinedMatrix
from ..._partition.partition import Partition
from .estimate import Completion, refined_covariance
from .reading import read_sample
from .scaling import choose_scaling

_ROUNDS = 4  # each leaves about the share of an error that is the share of gaps
_TOLERANCE = 1e-3  # of conjugate gradients; far below the error of any prediction


def fit_with_gaps(
    filled: Array, gaps: Array, partition: Partition, basis: Array | None, seed: int
) -> tuple[RefinedMatrix, Array, Array]:
    """`refined_covariance` and the mean, from rows in the wide float with guesses in the `gaps`."""
    # The seed's own stream may have made a simulated table, whose hidden values it would repeat.
    xp, rng, noise = namespace(filled), np.random.default_rng(seed).spawn(1)[0], 0 * filled
    for left in progress(range(_ROUNDS, -1, -1), "Imputing", _ROUNDS + 1):
        sample = read_sample(Dataset(InMemory(filled + noise), partition, True, True, basis=basis))
        if left == _ROUNDS:
            scaling = choose_scaling(sample.X, sample.centre, sample.variance, sample.df, partition)
        design, mean = constant(sample.design, filled), xp.mean(filled, axis=0)
        rows = filled - mean
        rows -= matmul(design, matmul(transpose(design), rows))
        m, loadings = refined_covariance(sample, partition, seed, Completion(rows, scaling))
        # The rows' products lack the variance of what was hidden, so it joins the diagonal.
        m = m._plus_noise(m._weight * xp.sum(noise * noise, axis=0))
        if not left:
            break
        # By Sherman-Morrison, leaving a row out lengthens its step by 1 / (1 - leverage).
        steps = m._steps_to_means(rows, gaps, _TOLERANCE)
        leverage = xp.sum(design**2, axis=1) + m._weight * m._distances(rows + steps, None)
        filled = filled + steps / xp.clip(1 - leverage, linalg.epsilon(rows) ** 0.5, None)[:, None]
        # A draw less its own conditional mean is a draw of the conditional noise.
        draws = m._color(constant(rng.standard_normal(rows.shape), rows))
        noise = -m._steps_to_means(draws, gaps, _TOLERANCE)
    return m, loadings, mean
