import pickle

import numpy as np
import pandas as pd
import pytest

import ubcov_accel as ub
from tests import oracle

P = ub.Partition


def test_from_sizes_puts_singletons_last():
    part = P.from_sizes([2, 1, 3], singletons=2)
    assert part.sizes.tolist() == [2, 1, 3, 1, 1]
    assert part.codes.tolist() == [0, 0, 1, 2, 2, 2, 3, 4]
    assert part.names == (0, 1, 2, 3, 4)
    assert (part.n_features, part.n_communities, part.n_singletons) == (8, 5, 2)


def test_narrow_integer_sizes_do_not_overflow():
    assert P.from_sizes(np.array([200, 200], np.uint8)).n_features == 400


@pytest.mark.parametrize(
    "wrap",
    [list, tuple, np.array, pd.Series, pd.Categorical, pd.Index, lambda x: pd.array(x, "string")],
)
def test_text_labels_in_any_container(wrap):
    part = P.from_labels(wrap(["red", "grey", "blue", "red", "grey"]), singleton="grey")
    assert part.names == ("blue", "red", "grey:1", "grey:4")
    assert part.codes.tolist() == [1, 2, 0, 1, 3]
    assert part.sizes.tolist() == [1, 2, 1, 1]


@pytest.mark.parametrize("scale", [1, 10**12, 1.0])
def test_numeric_labels_sort_as_numbers(backend, scale):
    part = P.from_labels(backend(np.array([10, -1, 2, 10]) * scale), singleton=-scale)
    assert part.names[:2] == (2 * scale, 10 * scale)
    assert part.codes.tolist() == [1, 2, 0, 1]


def test_narrow_mixed_and_unused_labels():
    assert P.from_labels(np.array([127, -128] * 200, np.int8)).names == (-128, 127)
    assert P.from_labels([10, "grey", 2]).names == (2, 10, "grey")
    assert P.from_labels(pd.Categorical(["b", "a"], categories=["z", "b", "a"])).names == ("a", "b")
    assert P.from_labels(["grey"] * 3, singleton="grey").sizes.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "labels",
    [
        ["a", None, "b"],
        ["a", np.nan, "b"],
        ["a", "", "b"],
        np.array([1.0, np.nan, 2.0]),
        pd.Categorical(["a", None, "b"]),
        pd.array([1, None, 2], "Int64"),
        pd.array(["a", None, "b"], "string"),
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
    ],
)
def test_missing_labels_are_named(labels):
    with pytest.raises(ValueError, match="missing label: 1\\."):
        P.from_labels(labels)


@pytest.mark.parametrize("sizes", [[], [0, 2], [-1], [1.5], [[1, 2]], ["3"], [np.nan], [2**31]])
def test_bad_sizes(sizes):
    with pytest.raises(ValueError, match="sizes"):
        P.from_sizes(sizes)


def test_singleton_label_of_the_wrong_type():
    with pytest.raises(ValueError, match="another type"):
        P.from_labels([0, 1, 1], singleton="0")


def test_equality_hash_and_pickle():
    assert P.from_sizes([2, 1]) == P.from_labels([0, 0, 1])
    assert hash(P.from_sizes([2, 1])) == hash(P.from_labels([0, 0, 1]))
    shuffled = P.from_labels(["x", "g", "y", "x"], singleton="g")
    assert pickle.loads(pickle.dumps(shuffled)) == shuffled
    assert len({shuffled, P.from_labels([0, 2, 1, 0]), P.from_sizes([2, 1, 1])}) == 3


def test_immutable_and_independent_of_its_input():
    labels = np.array([1, 0, 1], np.int32)
    part = P.from_labels(labels)
    labels[0] = 0
    assert part.codes.tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match="read-only"):
        part.codes[0] = 0
    with pytest.raises(AttributeError, match="immutable"):
        part.n_features = 2


class TestNames:
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 5)), columns=list("vwxyz"))
    labels = {"z": "b", "v": "a", "y": "b", "w": "b", "x": "a"}  # noqa: RUF012
    expected = oracle.block_averages(frame.cov().to_numpy(), np.array([0, 1, 0, 1, 1]))

    @pytest.mark.parametrize("wrap", [dict, pd.Series, P.from_labels])
    def test_labels_align_by_name(self, wrap):
        for fit in (
            ub.fit(self.frame, wrap(self.labels)),
            ub.fit_covariance(self.frame.cov(), wrap(self.labels), n=9),
        ):
            np.testing.assert_allclose(fit.theta, oracle.theta(*self.expected))
            assert fit.partition.features == tuple("vwxyz")

    def test_later_frames_align_too(self):
        m, other = ub.fit(self.frame, self.labels).covariance, self.frame[list("zyxwv")]
        dense = oracle.dense(*self.expected, np.array([0, 1, 0, 1, 1]))
        np.testing.assert_allclose(m @ other.iloc[0], dense @ self.frame.iloc[0].to_numpy())
        np.testing.assert_allclose(m @ other.T, dense @ self.frame.to_numpy().T)
        np.testing.assert_array_equal(m.logpdf(other), m.logpdf(self.frame))

    def test_matrix_whose_rows_are_in_another_order(self):
        fit = ub.fit_covariance(self.frame.cov().loc[list("zyxwv")], self.labels, n=9)
        np.testing.assert_allclose(fit.theta, oracle.theta(*self.expected))

    def test_singletons_take_feature_names(self):
        part = ub.fit(self.frame, P.from_labels(self.labels, singleton="b")).partition
        assert part.names == ("a", "b:w", "b:y", "b:z")
        assert part.codes.tolist() == [0, 1, 0, 2, 3]

    def test_integer_keys_are_positions(self):
        labels = {4: "b", 0: "a", 3: "b", 1: "b", 2: "a"}
        assert ub.fit(self.frame.to_numpy(), labels).partition.codes.tolist() == [0, 1, 0, 1, 1]

    def test_mismatches_are_named(self):
        with pytest.raises(ValueError, match="no label: 'q'"):
            ub.fit(self.frame.rename(columns={"z": "q"}), self.labels)
        with pytest.raises(ValueError, match="not in the data: 'z'"):
            ub.fit(self.frame.drop(columns="z"), self.labels)
        with pytest.raises(ValueError, match="repeated: 'v'"):
            ub.fit(self.frame.rename(columns={"z": "v"}), self.labels)
        with pytest.raises(ValueError, match="no names"):
            ub.fit(self.frame.to_numpy(), self.labels)
        with pytest.raises(TypeError, match="Column 'z'"):
            ub.fit(self.frame.assign(z="text"), self.labels)

    def test_pandas_numbering_is_matched_with_the_same_numbers(self):
        numbered = pd.DataFrame(self.frame.to_numpy())
        labels, shuffled = pd.Series(list("ababb")), numbered[[4, 0, 2, 1, 3]]
        for data in (numbered, shuffled, self.frame, numbered.to_numpy()):
            for given in (labels, P.from_labels(labels), P.from_labels(labels.sort_values())):
                np.testing.assert_allclose(ub.fit(data, given).theta, oracle.theta(*self.expected))
        m = ub.fit(shuffled, labels).covariance
        np.testing.assert_array_equal(m.logpdf(numbered), m.logpdf(shuffled))
        assert ub.fit(shuffled, list("baabb")).partition.codes.tolist() == [1, 0, 0, 1, 1]


def test_the_constructor_points_to_the_two_ways():
    with pytest.raises(TypeError, match="from_labels"):
        P([0, 0, 1])
