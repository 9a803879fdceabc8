"""Value and gradient of the log-density under jit, against NumPyro's normals.

All contenders take the same parameters (a, and a factor F of B = F Fᵀ), and give the same value.
`ours` forms B, and `factors` does not. The d of `from_factors` is 0, because NumPyro's low-rank
normal would need K more factors for it.
"""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import ubcov_accel as ub
from bench.harness import best_time, print_hardware, print_table

N = 100


def ours(a, factor, X, part):
    return ub.UBMatrix(a, factor @ factor.T, part).logpdf(X).sum()


def low_rank(a, factor, X, part):
    return (
        dist.LowRankMultivariateNormal(0 * X[0], factor[part.codes], a[part.codes])
        .log_prob(X)
        .sum()
    )


def dense(a, factor, X, part):
    loadings = factor[part.codes]
    return (
        dist.MultivariateNormal(0, loadings @ loadings.T + jnp.diag(a[part.codes]))
        .log_prob(X)
        .sum()
    )


def factors(a, factor, X, part):
    return ub.UBMatrix.from_factors(a, 0 * a, factor, part).logpdf(X).sum()


def rows(p, K, contenders, rank=None):
    rng, part = np.random.default_rng(0), ub.Partition.from_sizes([p // K] * K)
    a, factor = (
        rng.uniform(0.5, 2, K),
        np.eye(K, rank) + rng.normal(size=(K, rank or K)) / (rank or K),
    )
    arguments = [jnp.asarray(x) for x in (a, factor, rng.normal(size=(N, p)))]
    results, times = [], []
    for function in contenders:
        traced = jax.jit(jax.value_and_grad(function, (0, 1)), static_argnums=3)
        compiled = traced.lower(*arguments, part).compile()
        start = time.perf_counter()
        results.append(jax.tree.leaves(jax.block_until_ready(compiled(*arguments))))
        seconds = time.perf_counter() - start
        for actual, expected in zip(results[-1], results[0], strict=True):
            np.testing.assert_allclose(actual, expected, atol=1e-6 * np.abs(expected).max())
        if seconds < 5:  # a slower call is timed once
            seconds = best_time(lambda f=compiled: jax.block_until_ready(f(*arguments)), 5, False)
        times.append(seconds)
        memory = compiled.memory_analysis().temp_size_in_bytes
        figures = f"{1e3 * seconds:,.2f}", f"{seconds / times[0]:,.1f}×", f"{memory / 1e6:,.1f}"
        yield f"{p:,}", f"{K:,}", rank or K, function.__name__, *figures


def main():
    jax.config.update("jax_enable_x64", True)
    print_hardware("jax", "numpyro")
    table = itertools.chain(
        rows(2_000, 20, [ours, low_rank, dense]),
        rows(100_000, 100, [ours, low_rank]),
        rows(20_000, 5_000, [factors, low_rank, ours], rank=10),
        rows(200_000, 5_000, [factors, low_rank], rank=10),
        rows(200_000, 5_000, [factors, low_rank], rank=50),
    )
    header = "p", "K", "rank", f"density of {N} rows", "ms", "against the first", "temporaries, MB"
    print_table(header, table)


if __name__ == "__main__":
    main()
