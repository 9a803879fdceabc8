"""The held-out gain of a t distribution beside the normal's, with the same refined covariance."""

import numpy as np

import ubcov_accel as ub
from bench.harness import print_table

from . import tables

SPLITS, DF = 5, 8


def gains(train, test):
    fit = ub.fit_refined(train)
    scale = fit.covariance * (DF - 2) / DF
    laws = ub.UBNormal(fit.covariance, fit.mean), ub.UBStudentT(DF, scale, fit.mean)
    return [tables.gain(np.asarray(law.log_prob(test)), test) for law in laws]


def main():
    import jax

    with jax.enable_x64(True):
        found = [gains(*tables.split(tables.load("stocks").X, seed)) for seed in range(SPLITS)]
    figures = map(tables.with_error, np.transpose(found))
    print_table([f"gain over {SPLITS} splits", "normal", f"t, {DF} df"], [["stocks", *figures]])
