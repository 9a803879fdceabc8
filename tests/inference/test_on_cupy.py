import numpy as np
import pytest

import ubcov_accel as ub
from tests import oracle
from tests.cuda_harness.stand_in import gpu  # noqa: F401

SIZES = [6, 1, 5]
CODES = oracle.shuffled_codes(SIZES)
SIGNS = np.array([1, 1, -1] * 4)
X = oracle.draw(*oracle.random_parameters(SIZES), CODES, 20) * SIGNS
AGE = np.random.default_rng(1).normal(size=20)


def answers(X, S, host, **options):
    part = ub.Partition.from_labels(CODES, signs=SIGNS)
    fit, robust = ub.fit(X, part, **options), ub.fit(X, part, robust=True, **options)
    checks = ub.diagnose(fit, X), ub.diagnose(ub.fit_covariance(S, part, 20), S)
    assert "<table>" in checks[0]._repr_html_()
    membership = ub.membership(X, part, **options)
    on_device = [x for check in checks for x in (check.explained, check.quantiles)]
    on_device += [robust.conf_int(corrected=True), ub.scores(X, part, **options), membership]
    return [
        *map(host, on_device),
        fit.summary(links=[(0, 2)]).columns["stderr"],
        ub.compare(X, part, np.arange(20) % 2, permutations=49, **options).p_value,
        ub.associate(X, part, AGE**2, **options).p_values,
        ub.links(X, part, 0.99, **options).to_frame().iloc[:, 2:],
        ub.links(X, part, 0.99, groups=np.arange(20) % 2).to_frame().iloc[:, 2:],
    ]


@pytest.mark.parametrize(
    "options", [{}, {"standardize": True, "covariates": AGE, "missing": "pairwise"}]
)
def test_every_question_has_numpys_answer(gpu, options):  # noqa: F811
    S = np.cov(X.T)
    found = answers(gpu.cupy.asarray(X), gpu.cupy.asarray(S), lambda x: x.get(), **options)
    for actual, expected in zip(found, answers(X, S, np.asarray, **options), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-9)
