"""Names that are numbers are matched as names, or by position, or refused; never guessed."""

import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest

import ubcov_accel as ub
from ubcov_accel._backend.libraries.torch import Torch

RNG = np.random.default_rng(0)
X, CODES = RNG.normal(size=(40, 12)), np.arange(12) // 6
TRAIT = X[:, :6].mean(axis=1)
ROWS, COLUMNS = RNG.permutation(40), RNG.permutation(12)


def correlation(data, trait):
    return ub.associate(data, CODES, trait).correlation[0, 0]


@pytest.mark.parametrize("slip", [{0: 999}, {7: "7"}, {3: 40, 5: 55}, {3: 4}])
def test_a_mistyped_sample_is_refused_on_either_side(slip):
    frame, trait = pd.DataFrame(X), pd.Series(TRAIT)
    assert correlation(frame, trait.iloc[ROWS]) == pytest.approx(1)
    with pytest.raises(ub.UBError, match=r"by name, but number \d+ by position"):
        correlation(frame, trait.rename(slip).iloc[ROWS])
    if slip != {3: 4}:  # the data may repeat a sample
        with pytest.raises(ub.UBError, match="by name, but"):
            correlation(frame.rename(slip).iloc[ROWS], trait)


def test_a_mistyped_number_that_was_sorted_last():
    with pytest.raises(ub.UBError, match="except for 999"):
        correlation(pd.DataFrame(X), pd.Series(TRAIT).rename({0: 999}).sort_index())


@pytest.mark.parametrize(
    "index", [np.arange(1, 41), np.arange(40) * 3, np.delete(np.arange(41), 9), ROWS + 1000]
)
def test_other_numberings_are_paired_by_position(index):
    with warnings.catch_warnings(action="error"):
        assert correlation(pd.DataFrame(X, index), pd.Series(TRAIT)) == pytest.approx(1)
        assert correlation(pd.DataFrame(X), pd.Series(TRAIT, index)) == pytest.approx(1)


def test_a_random_subset_is_paired_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="paired by position"):
        assert correlation(pd.DataFrame(X, 2 * ROWS), pd.Series(TRAIT)) == pytest.approx(1)


def test_joined_tables():
    twice = np.arange(40) % 20
    assert correlation(pd.DataFrame(X), pd.Series(TRAIT, twice)) == pytest.approx(1)
    with pytest.raises(ub.UBError, match="numbers start again"):
        correlation(pd.DataFrame(X, twice), pd.Series(TRAIT))


def test_a_mistyped_feature_is_refused():
    frame, labels = pd.DataFrame(X), pd.Series(CODES).rename({0: 99}).iloc[COLUMNS]
    mistyped = frame.rename(columns={0: 99}).iloc[:, COLUMNS]
    for call in [
        lambda: ub.fit(frame, labels),
        lambda: ub.fit(X, labels),
        lambda: ub.fit(mistyped, pd.Series(CODES)),
        lambda: ub.fit([mistyped, frame], CODES),
        lambda: ub.fit(frame, CODES).covariance.logpdf(mistyped),
        lambda: ub.Partition.from_labels(labels, signs=pd.Series([1, -1] * 6)),
    ]:
        with pytest.raises(ub.UBError, match="except for 99"):
            call()


def test_the_advice_for_sets_loses_no_feature():
    frame = pd.DataFrame(X[:, :4], columns=list("abcd"))

    def advised(sets):
        with pytest.raises(ub.UBError) as caught:
            ub.fit(frame, sets)
        code = caught.value.remedy.partition(" into ")[2].partition(". ")[0]
        return eval(code, {"pd": pd, "sets": sets})

    assert ub.fit(frame, advised({"y": ["a", "c"], "x": ["d", "b"]})).partition.codes[0] == 1
    with pytest.raises(ub.UBError, match="repeated: 'b'"):
        ub.fit(frame, advised({"x": {"a", "b"}, "y": {"b", "c", "d"}}))


LEVELS = ["none", "unused", "low", "high"]
DOSES = ["low", "none", "high", None] * 10


@pytest.mark.parametrize(
    "dose",
    [
        pd.Categorical(DOSES, LEVELS, ordered=True),
        pd.Series(pd.Categorical(DOSES, LEVELS, ordered=True)),
        pl.Series(DOSES, dtype=pl.Enum(LEVELS)),
    ],
)
def test_the_declared_order_gives_the_reference(dose):
    table = ub.associate(X, CODES, {"dose": dose}).to_frame()
    assert table["trait"][::2].tolist() == ["dose: low vs none", "dose: high vs none", "dose"]
    assert table["slope"][2] == pytest.approx(TRAIT[2::4].mean() - TRAIT[1::4].mean())
    assert ub.compare(X, CODES, dose, permutations=9).groups == ("none", "low", "high")


def test_unordered_categories_are_sorted():
    dose = pd.Categorical(DOSES, LEVELS)
    assert ub.compare(X, CODES, dose, permutations=9).groups == ("high", "low", "none")


class Tensor:
    """What is read of a PyTorch tensor."""

    layout, requires_grad = "torch.strided", True

    def is_floating_point(self):
        return False

    def numpy(self, force):
        return X


@pytest.mark.parametrize("requires", [False, True])
@pytest.mark.parametrize("records", [False, True])
def test_a_lost_gradient_is_warned_of(monkeypatch, recwarn, requires, records):
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(is_grad_enabled=lambda: records))
    monkeypatch.setattr(Tensor, "requires_grad", requires)
    assert Torch("torch").to_host(Tensor()) is X
    assert ["requires a gradient" in str(x.message) for x in recwarn] == [True] * requires * records
