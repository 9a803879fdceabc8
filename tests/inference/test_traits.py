import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.formula.api as smf
from statsmodels.stats.multitest import fdrcorrection

import ubcov_accel as ub
from tests import oracle

SIZES = [5, 1, 4]
CODES = oracle.shuffled_codes(SIZES)
X = oracle.draw(*oracle.random_parameters(SIZES), CODES, 60) + 1000
MEANS = (CODES[:, None] == np.arange(3)) / SIZES
SIGNS = np.array([1, -1] * 5)
RNG = np.random.default_rng(1)
KNOWN = pd.DataFrame(
    {
        "weight": np.where(np.arange(60) % 9, X @ MEANS[:, 0] + RNG.normal(size=60), np.nan),
        "diet": RNG.choice(np.array(["fat", "lean", "plain", None]), 60),
        "age": RNG.normal(size=60),
        "batch": RNG.choice(["x", "y", "z"], 60),
    },
    index=[f"s{i}" for i in range(60)],
)


@pytest.mark.parametrize("standardize", [False, True])
def test_scores_and_membership(backend, standardize):
    scores = (X - X.mean(axis=0)) / (X.std(axis=0, ddof=1) if standardize else 1) @ MEANS
    part, data = ub.Partition.from_labels(CODES, signs=SIGNS), backend(X * SIGNS)
    backend.assert_close(ub.scores(data, part, standardize=standardize), scores)
    expected = [np.corrcoef(x, scores[:, k])[0, 1] for x, k in zip(X.T, CODES, strict=True)]
    backend.assert_close(ub.membership(data, part, standardize=standardize), expected * SIGNS)


def test_with_covariates_sparse_data_and_streams():
    design = np.column_stack([np.ones(60), KNOWN.age])
    residuals = X - design @ np.linalg.lstsq(design, X)[0]
    for function in ub.scores, ub.membership:
        adjusted = function(X, CODES, covariates=KNOWN.age)
        np.testing.assert_allclose(adjusted, function(residuals, CODES), atol=1e-9)
        for form in scipy.sparse.csr_array(X), [X[:11], X[11:]]:
            np.testing.assert_allclose(function(form, CODES), function(X, CODES), atol=1e-8)


def test_membership_with_gaps_and_a_constant_feature():
    data = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    data[:, 0] = 0.1
    scores = pd.DataFrame(ub.scores(data, CODES, missing="pairwise"))
    expected = [pd.Series(data[:, j]).corr(scores[CODES[j]]) for j in range(1, 10)]
    np.testing.assert_allclose(ub.membership(data, CODES, missing="pairwise"), [0, *expected])


def test_opposing_features_are_reported_and_signs_mend_them():
    signs, labels = np.where(np.arange(40) % 5, 1, -1), np.arange(40) // 20
    data = oracle.draw(np.ones(2), 2 * np.eye(2), labels, 80) * signs
    with pytest.warns(UserWarning, match="8 of the 40 features .* signs="):
        found = np.where(ub.membership(data, labels) < 0, -1, 1)
    assert found.tolist() == signs.tolist()
    check = ub.diagnose(ub.fit(data, labels), data)
    assert check.n_opposed == 8
    assert "8 of the 40" in str(check)
    mended = ub.diagnose(ub.fit(data, ub.Partition.from_labels(labels, signs=found)), data)
    assert mended.n_opposed == 0
    assert "opposed" not in mended.cautions


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("others", [[], ["age", "batch"]])
def test_against_statsmodels(quick_backend, robust, others):
    options = {"robust": robust, "covariates": KNOWN[others] if others else None}
    result = ub.associate(quick_backend(X), CODES, KNOWN[["weight", "diet"]], **options)
    assert result.traits == ("weight", "diet: lean vs fat", "diet: plain vs fat", "diet")
    table = result.summary(0.9).to_frame().set_index(["community", "trait"])
    terms = {"weight": ["weight"], "diet": ["diet[T.lean]", "diet[T.plain]"]}
    for k in range(3):
        rows = []
        for trait, names in terms.items():
            model = smf.ols(f"y ~ {' + '.join([trait, *others])}", KNOWN.assign(y=X @ MEANS[:, k]))
            fit = model.fit(cov_type="HC3" if robust else "nonrobust", use_t=True)
            t = model.fit().tvalues
            columns = [t / np.sqrt(t**2 + fit.df_resid), fit.params, fit.bse, fit.conf_int(0.1)]
            rows.append(pd.concat([*columns, fit.pvalues], axis=1).loc[names])
        np.testing.assert_allclose(table.loc[k].iloc[:3, 1:7], np.vstack(rows), rtol=1e-6)
        together = fit.f_test(np.eye(len(fit.params))[fit.params.index.isin(names)])
        assert table.loc[(k, "diet"), "p_value"] == pytest.approx(together.pvalue)
        assert table.loc[(k, "diet"), "n"] == fit.nobs
    if not robust:
        np.testing.assert_allclose(table.q_value, fdrcorrection(table.p_value)[1])


def test_one_sample_makes_no_discovery():
    data, trait = X.copy(), KNOWN.age.to_numpy().copy()
    data[0] += 30
    trait[0] = 20
    result = ub.associate(data, CODES, trait)
    assert result.p_values.max() < 1e-6
    assert result.q_values.min() > 0.05
    assert "dominated" in result.summary().cautions


def test_rows_are_matched_by_name_and_useless_traits_are_named():
    traits = KNOWN.assign(same=1.0, none=np.nan, name=KNOWN.index, twice=2 * KNOWN.age)
    traits, frame = traits.drop(columns="age")[::-1], pd.DataFrame(X, index=KNOWN.index)
    reasons = "'same' is constant; 'none' has fewer .*'name' has too few .*'twice' follows"
    with pytest.warns(UserWarning, match=reasons):
        result = ub.associate(frame, CODES, traits, covariates=KNOWN.age[::-1])
    expected = ub.associate(X, CODES, KNOWN.drop(columns="age"), covariates=KNOWN.age)
    np.testing.assert_allclose(result.p_values, expected.p_values)
    with pytest.raises(ub.UBError, match="None of traits can be tested"):
        ub.associate(X, CODES, traits.same)


def test_the_brown_module_goes_with_body_weight(paper_data):
    """Its first principal component correlates 0.591 in size with weight (the data's README)."""
    data, labels, traits = (
        pd.read_csv(paper_data / "real" / f"liver_{name}", index_col=0)
        for name in ("female.csv.gz", "wgcna.csv", "female_traits.csv")
    )
    labels, options = labels.module[data.columns], {"standardize": True, "missing": "pairwise"}
    part = ub.Partition.from_labels(labels, singleton="grey")
    with pytest.warns(UserWarning, match="oppose"):
        signs = np.where(ub.membership(data, part, **options) < 0, -1, 1)
    part = ub.Partition.from_labels(labels, singleton="grey", signs=signs)
    table = ub.associate(data, part, traits.weight_g, **options).to_frame().set_index("community")
    assert len(table) == 18
    assert table.n["brown"] == 131
    # A signed mean is not quite the principal component.
    assert abs(table.correlation["brown"]) == pytest.approx(0.591, abs=0.01)


def test_an_unmeasured_community_has_no_score():
    data, trait = X.copy(), X @ MEANS[:, 0]
    data[:25, CODES == 0] = np.nan
    table = ub.associate(data, CODES, trait, missing="pairwise").to_frame()
    assert table.n.tolist() == [35, 60, 60]
    assert table.slope[0] == pytest.approx(1)


def test_the_scores_that_are_regressed_are_those_of_scores():
    age, trait = RNG.normal(size=(2, 60))
    data = X + 10 * np.outer(age, RNG.normal(size=10)) + trait[:, None]
    options = {"standardize": True, "covariates": age}
    design = np.column_stack([trait, age, np.ones(60)])
    slopes = np.linalg.lstsq(design, ub.scores(data, CODES, **options))[0][0]
    np.testing.assert_allclose(ub.associate(data, CODES, trait, **options).to_frame().slope, slopes)


def test_thousands_of_categories_are_refused():
    with pytest.raises(ub.UBError, match="over 500 categories"):
        ub.associate(RNG.normal(size=(6000, 2)), [0, 0], (np.arange(6000) // 3).astype(str))
