"""The true matrices of the paper's simulations (its Section 3 and its supplement)."""

import numpy as np

import ubcov_accel as ub


def _symmetric(*rows):
    matrix = np.zeros((len(rows), len(rows)))
    matrix[np.triu_indices(len(rows))] = np.concatenate(rows)
    return matrix + np.triu(matrix, 1).T


# The paper prints a to three decimals, and its code has more. Ω's losses scale with 1 / a[0].
A = np.array([0.01595042, 0.21392707, 0.74912381, 0.06771268, 0.10017260])
B = _symmetric(
    [6.731, -1.690, 0.696, -2.936, 1.913],
    [5.215, 3.815, -1.010, 0.703],
    [4.328, -3.357, -0.269],
    [6.788, 0.0],
    [3.954],
)
HIERARCHICAL = _symmetric(
    [6.731, -1.690, 0.53, 0.53, 0.53],
    [5.215, 0.53, 0.53, 0.53],
    [4.328, 0.79, 0.79],
    [6.788, 0.79],
    [3.954],
)


def scenario_1(p):
    return ub.UBMatrix(A, B, ub.Partition.from_sizes([p // 5] * 5))


def alternatives():
    """The supplement's three designs with unequal sizes, in the order of its table."""
    part = ub.Partition.from_sizes([10, 15, 15, 20, 25])
    designs = {"unbalanced": B, "hierarchical": HIERARCHICAL, "independent": np.diag(np.diag(B))}
    return {name: ub.UBMatrix(A, b, part) for name, b in designs.items()}


def scenario_2(folder, K):
    values = np.loadtxt(folder / f"scenario2_truth_K{K}.csv", delimiter=",")
    return ub.UBMatrix(values[:, 0], values[:, 1:], ub.Partition.from_sizes([10] * K))
