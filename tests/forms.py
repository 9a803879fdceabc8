"""One matrix of each kind and in each form of the core, with its dense definition."""

import functools

import numpy as np
import scipy.sparse

import ubcov_accel as ub
from tests import oracle
from ubcov_accel._backend.sparse import DenseEntries, from_scipy
from ubcov_accel._matrix.core import DenseCore
from ubcov_accel._matrix.lowrank import LowRankCore
from ubcov_accel._matrix.schur import Border, sides
from ubcov_accel._matrix.sparse import SparseCore
from ubcov_accel._matrix.uniform import from_core

SIZES = np.array([3, 1, 2, 4, 2, 1, 2, 3, 2, 2, 1, 2])
CODES = oracle.shuffled_codes(SIZES)
PART = ub.Partition.from_labels(CODES)
K, P = len(SIZES), len(CODES)
U = (CODES[:, None] == np.arange(K)) / np.sqrt(SIZES)


def vectors(D):
    """Three rows that fit a dense matrix."""
    return np.random.default_rng(5).normal(size=(3, D.shape[-1]))


def _from_parts(a, core):
    """Σ = U C Uᵀ + Σ_k a_k (I_k - u_k u_kᵀ)."""
    return U @ core @ U.T + a[..., CODES, None] * (np.eye(P) - U @ U.T)


def dense_form(backend, batch, seed):
    a, b = oracle.random_parameters(SIZES, seed, batch)
    return ub.UBMatrix(backend(a), backend(b), PART), oracle.dense(a, b, CODES)


def low_rank_form(backend, batch, seed, diagonal=True):
    rng = np.random.default_rng(seed)
    a = rng.uniform(0.5, 2, (*batch, K)) * (SIZES > 1)
    d, factor = rng.uniform(0.5, 2, (*batch, K)), rng.normal(size=(*batch, 2, K))
    middle = np.broadcast_to([[1.0, 0.3], [0.3, 0.5]], (*batch, 2, 2))
    core = LowRankCore(backend(d) if diagonal else None, backend(factor), backend(middle))
    entries = factor.mT @ middle @ factor + diagonal * d[..., None] * np.eye(K)
    return from_core(backend(a), core, PART), _from_parts(a, entries)


def sparse_form(backend, batch, seed):
    rng = np.random.default_rng(seed)
    a = rng.uniform(0.5, 2, K) * (SIZES > 1)
    links = np.triu(rng.uniform(-1, 1, (K, K)) * (rng.random((K, K)) < 0.2), 1)
    entries = links + links.T + np.diag(rng.uniform(3, 4, K))
    core = SparseCore.from_dense(backend(entries))
    return from_core(backend(a), core, PART), _from_parts(a, entries)


FORMS = {"dense": dense_form, "low-rank": low_rank_form, "sparse": sparse_form}


def _signs(p):
    return np.where(np.arange(p) % 7 == 3, -1, 1)


def bordered(backend, batch, seed, form, sparse):
    """Σ★ = [[Σ, D₁], [D₁ᵀ, D₂]], with five singletons among the features of a uniform form."""
    rng, (blocks, inner) = np.random.default_rng(seed), form(backend, batch, seed)
    labels = np.insert(CODES, [0, 4, 4, 17, P], -1)
    signs = _signs(P + 5)
    part = ub.Partition.from_labels(labels, singleton=-1, signs=signs)
    inner = inner * np.outer(signs[labels >= 0], signs[labels >= 0])
    cross = rng.normal(size=(*batch, P, 5)) * (rng.random((P, 5)) < 0.15)
    # One singleton follows a block mean so closely that its pivot in the sparse factor is negative.
    cross[..., 0] = inner @ (U[:, 3] * signs[labels >= 0])
    corner = cross.mT @ np.linalg.solve(inner, cross)
    corner = (corner + corner.mT) / 2 + np.eye(5)
    if sparse:
        held = from_scipy(scipy.sparse.csr_array(cross), blocks.a)
        border = held, SparseCore.from_dense(backend(corner))
    else:
        border = DenseEntries(backend(cross)), DenseCore(backend(corner))
    blocks = from_core(blocks.a, blocks._core, sides(part).communities)
    back = np.argsort(np.argsort(labels < 0, kind="stable"))
    D = np.block([[inner, cross], [cross.mT, corner]])[..., back[:, None], back]
    return ub.BorderedMatrix(part, Border(blocks, *border)), D


def refined(backend, batch, seed, form, inverse=False):
    """D (P + Λ (C - I) Λᵀ + w FᵀF) D, with the core of a uniform form and Λᵀ P⁻¹ Λ = I."""
    rng, (uniform, dense) = np.random.default_rng(seed), form(backend, batch, seed)
    partner, correlation = np.tile(np.arange(P), (*batch, 1)), np.zeros((*batch, P))
    for member in np.ndindex(batch):  # each has its own pairs
        for k in 0, 3, 4:
            pair = rng.choice(np.flatnonzero(k == CODES), 2, replace=False)
            partner[member][pair], correlation[member][pair] = pair[::-1], rng.uniform(-0.8, 0.8)
    paired = np.eye(P) + np.eye(P)[partner] * correlation[..., None]
    columns = (U > 0) * rng.uniform(0.5, 2, (*batch, P, 1))
    columns /= np.sqrt((columns * np.linalg.solve(paired, columns)).sum(axis=-2, keepdims=True))
    scale, factor = _signs(P) * rng.uniform(0.5, 2, (*batch, P)), rng.normal(size=(*batch, 4, P))
    weight = rng.uniform(0.1, 0.3, batch)
    arrays = map(backend, (scale, partner, correlation, columns.sum(axis=-1)))
    part = ub.Partition.from_labels(CODES, signs=_signs(P))
    m = ub.RefinedMatrix(part, *arrays, uniform._core, backend(factor), backend(weight))
    common = columns @ (U.T @ dense @ U - np.eye(K)) @ columns.mT
    D = paired + common + weight[..., None, None] * factor.mT @ factor
    D *= scale[..., None] * scale[..., None, :]
    return (m.inv(), np.linalg.inv(D)) if inverse else (m, D)


OPERATORS = FORMS | {
    "bordered, sparse": functools.partial(bordered, form=dense_form, sparse=True),
    "bordered, sparse, low-rank": functools.partial(bordered, form=low_rank_form, sparse=True),
    "bordered, full": functools.partial(bordered, form=dense_form, sparse=False),
    "bordered, full, low-rank": functools.partial(bordered, form=low_rank_form, sparse=False),
    "refined": functools.partial(refined, form=dense_form),
    "refined, low-rank": functools.partial(refined, form=low_rank_form),
    "refined, inverse": functools.partial(refined, form=dense_form, inverse=True),
    "refined, low-rank, inverse": functools.partial(refined, form=low_rank_form, inverse=True),
}
BATCHED = [name for name in OPERATORS if "sparse" not in name]
