"""Named covariates, groups and traits beside data whose rows have no names."""

import warnings

import numpy as np
import pandas as pd
import pytest

import ubcov_accel as ub

X = np.random.default_rng(0).normal(size=(20, 4))
LABELS = [0, 0, 1, 1]
NAMES = [f"s{i}" for i in range(20)]
CALLS = {
    "covariates": lambda data, values: ub.fit(data, LABELS, covariates=values),
    "groups": lambda data, values: ub.compare(data, LABELS, values),
    "traits": lambda data, values: ub.associate(data, LABELS, values),
}


@pytest.mark.parametrize("argument", CALLS)
def test_pairing_names_by_position_is_warned_of(argument):
    call, values = CALLS[argument], pd.Series([0, 1] * 10, NAMES, name="ill")
    for unnamed in X, pd.DataFrame(X):
        with pytest.warns(UserWarning, match=f"The {argument} name their samples"):
            call(unnamed, values)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*paired by position")
        call(X, values.reset_index(drop=True))
        call(pd.DataFrame(X, NAMES), values)
