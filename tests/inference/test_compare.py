import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats

import ubcov_accel as ub
from tests import oracle

SIZES = [4, 1, 3]
CODES = oracle.shuffled_codes(SIZES)
A, B = oracle.random_parameters(SIZES)
X = oracle.draw(A, B, CODES, 40) + 5
GROUPS = np.random.default_rng(0).permutation(np.repeat(["ill", "well"], [16, 24]))


def estimates(rows, df=None):
    S = np.cov(rows.T) * (1 if df is None else (len(rows) - 1) / df)
    return oracle.theta(*oracle.block_averages(S, CODES))


def pseudo_values(rows):
    without = np.array([estimates(np.delete(rows, i, 0)) for i in range(len(rows))])
    return len(rows) * estimates(rows) - (len(rows) - 1) * without


def test_differences_and_intervals_are_welchs_of_the_jackknife(backend):
    table = ub.compare(backend(X), CODES, GROUPS, permutations=9).summary(0.9).to_frame()
    ill, well = (pseudo_values(X[name == GROUPS]) for name in ("ill", "well"))
    assert set(zip(table.group, table.reference, strict=True)) == {("well", "ill")}
    np.testing.assert_allclose(table.difference, (well.mean(0) - ill.mean(0)), atol=1e-12)
    tested = np.arange(9) != 1  # A community of one has no a.
    welch = scipy.stats.ttest_ind(well[:, tested], ill[:, tested], equal_var=False)
    limits = np.transpose(welch.confidence_interval(0.9))
    np.testing.assert_allclose(table[["lower", "upper"]][tested], limits)
    assert table.p_value[1] == table.adjusted_p_value[1] == 1


def test_p_values_against_every_permutation(quick_backend):
    rows = X[:12] * np.repeat([2.5, 1], [5, 7])[:, None]
    values = np.delete(np.vstack([pseudo_values(rows[:5]), pseudo_values(rows[5:])]), 1, axis=1)
    splits = np.array([np.isin(range(12), x) for x in itertools.combinations(range(12), 5)])
    sides = (np.array([values[x] for x in side]) for side in (splits, ~splits))
    t = np.abs(scipy.stats.ttest_ind(*sides, axis=1, equal_var=False).statistic)
    result = ub.compare(quick_backend(rows), CODES, [0] * 5 + [1] * 7)
    table, tolerance = result.to_frame().drop(1), 4 * np.sqrt(0.25 / 9999)
    adjusted = (t.max(axis=1, keepdims=True) >= t[0]).mean(axis=0)
    np.testing.assert_allclose(table.p_value, (t >= t[0]).mean(axis=0), atol=tolerance)
    np.testing.assert_allclose(table.adjusted_p_value, adjusted, atol=tolerance)
    assert result.p_value == table.adjusted_p_value.min()
    assert "small group" in result.summary().cautions


@pytest.mark.parametrize("standardize", [False, True])
def test_three_groups_with_covariates(standardize):
    rng, groups = np.random.default_rng(1), np.arange(40) % 3
    age = rng.normal(size=40) + groups
    data = X + 300 * np.outer(age, rng.normal(size=8)) + 100 * groups[:, None]
    design = np.column_stack([np.eye(3)[groups], age])
    left = np.eye(40) - design @ np.linalg.pinv(design)
    residuals = left @ data
    residuals /= np.sqrt((residuals**2).sum(axis=0) / 36) if standardize else 1
    each = [estimates(residuals[groups == g], np.diag(left)[groups == g].sum()) for g in range(3)]
    result = ub.compare(
        data, CODES, groups, covariates=age, standardize=standardize, permutations=9
    )
    expected = np.concatenate([each[1] - each[0], each[2] - each[0], each[2] - each[1]])
    np.testing.assert_allclose(result.to_frame().difference, expected, atol=1e-9)


def test_other_forms_of_the_same_data_agree():
    def table(*arguments, **options):
        return ub.compare(*arguments, permutations=99, **options).to_frame().iloc[:, 5:]

    expected, signs = table(X, CODES, GROUPS), np.array([1, -1] * 4)
    names = [f"s{i}" for i in range(42)]
    frame = pd.DataFrame(np.vstack([X, 99 * X[:2]]), index=names)
    named = pd.Series([*GROUPS, None, None], index=names)[::-1]
    unassigned = ub.Partition.from_labels([*CODES, -1, -1], singleton=-1)
    for found in (
        table(frame, CODES, named),
        table(X * signs, ub.Partition.from_labels(CODES, signs=signs), GROUPS),
        table(scipy.sparse.csr_array(X), CODES, GROUPS),
        table([X[:7], X[7:]], CODES, GROUPS),
        table(X, CODES, GROUPS, missing="pairwise"),
        table(np.hstack([X, X[:, :2] ** 2]), unassigned, GROUPS),
        table(X + 50 * (GROUPS == "ill")[:, None], CODES, GROUPS),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    result = ub.compare(frame, CODES, named, permutations=9)
    assert result.left_out == ("s40", "s41")
    assert "'s40', 's41'" in str(result)


def test_false_alarms_with_heavy_tails_gaps_and_unequal_groups():
    rng, count, p_values = np.random.default_rng(2), 200, []
    for seed in range(count):
        rows = oracle.draw(A, B, CODES, 90, seed) / np.sqrt(rng.chisquare(5, (90, 1)))
        rows[rng.random(rows.shape) < 0.05] = np.nan
        result = ub.compare(rows, CODES, np.arange(90) < 25, permutations=49, missing="pairwise")
        p_values.append(result.p_value)
    for level in 0.1, 0.5:
        error = np.sqrt(level * (1 - level) / count)
        assert abs(np.mean(np.array(p_values) <= level) - level) < 3 * error


def test_a_feature_that_a_group_lacks_is_named():
    data = np.where((GROUPS == "ill")[:, None] & (np.arange(8) == 3), np.nan, X)
    with pytest.raises(ub.UBError, match="too few values in feature 3 in a group"):
        ub.compare(data, CODES, GROUPS, missing="pairwise")


def test_names_stay_text_in_a_notebook():
    page = ub.compare(X, CODES, np.where(GROUPS == "ill", "<i>", "x"), permutations=9)._repr_html_()
    assert "<i>" not in page
    assert "<td>&lt;i&gt;</td>" in page


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        (["x"] * 40, {}, "fewer than two groups"),
        (np.arange(40.0), {}, "fewer than 5 samples"),
        (GROUPS[:9], {}, "9 rows"),
        (np.ones((40, 2)), {}, "2 columns"),
        (GROUPS, {"covariates": {"ward": GROUPS}}, "'ward' .* follows from the groups"),
        (GROUPS, {"covariates": np.where(np.arange(40) == 7, np.nan, X[:, 0])}, "gap .* 7"),
    ],
)
def test_refusals(groups, options, message):
    with pytest.raises(ub.UBError, match=message):
        ub.compare(X, CODES, groups, **options)


def test_covariates_cannot_erase_a_difference():
    rng, after = np.random.default_rng(0), np.arange(1200) % 2
    data = rng.normal(size=(1200, 40)) * np.where(after, 3, 1)[:, None]  # so a differs by 8
    batch = (np.arange(1200) // 4).astype(str)
    table = ub.compare(data, [0] * 40, after, covariates=batch, permutations=99).to_frame()
    assert table.stderr[0] < 0.2
    assert abs(table.difference[0] - 8) < 4 * table.stderr[0]
    with pytest.raises(ub.UBError, match="clusters="):
        ub.compare(data[:60], [0] * 40, after[:60], covariates=(np.arange(60) // 2).astype(str))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_differences_that_are_only_rounding_are_not_tested(dtype):
    data = X + 5 * (GROUPS == "ill")[:, None]
    data[:, CODES == 0] = data[:, :1] + 0.1 * np.arange(4)
    table = ub.compare(data.astype(dtype), CODES, GROUPS, permutations=99).to_frame()
    assert (table.difference[0], table.p_value[0]) == (0, 1)
    assert table.difference[2:].all()


def test_thousands_of_groups_are_refused():
    with pytest.raises(ub.UBError, match="2,000 groups"):
        ub.compare(np.zeros((10_000, 2)), [0, 0], np.arange(10_000) // 5)
