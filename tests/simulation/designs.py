"""A small truth, and some data sets of it with their dense estimates."""

import numpy as np

import ubcov_accel as ub
from tests import oracle

SIZES = [4, 1, 2]
CODES = oracle.shuffled_codes(SIZES)
A, B = oracle.random_parameters(SIZES)
M, THETA, DENSE = ub.UBMatrix(A, B, CODES), oracle.theta(A, B), oracle.dense(A, B, CODES)
N, R = 12, 40
DATA = oracle.draw(A, B, CODES, R * N).reshape(R, N, -1)
SAMPLE = np.array([np.cov(X.T) for X in DATA])
PARAMETERS = [oracle.block_averages(S, CODES) for S in SAMPLE]
ESTIMATES = np.array([oracle.theta(a, b) for a, b in PARAMETERS])
FITTED = np.array([oracle.dense(a, b, CODES) for a, b in PARAMETERS])


def replay(m=M, asarray=np.asarray, **options):
    """A study of exactly the data sets in DATA."""
    sets = map(asarray, DATA)
    return ub.simulate(m, N, R, generator=lambda n, seed: next(sets), **options)
