"""`ubcov fit` and `ubcov demo`, from the files that go in to the files that come out."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.image import imread
from sklearn.datasets import load_breast_cancer

import ubcov_accel as ub
from tests import oracle
from tests.cli.running import column, run, table
from tests.table_files import CODES, FEATURES, LABELS, NAMED, X, changed, transposed, write
from ubcov_accel._cli import demo, estimates, main, results

NUMBERS = ["estimate", "stderr", "lower", "upper", "p_value"]
THETA = oracle.theta(*oracle.block_averages(np.cov(X.T), CODES))
THETA_OF_CORRELATIONS = oracle.theta(*oracle.block_averages(np.corrcoef(X.T), CODES))
pytestmark = pytest.mark.usefixtures("command_files")


def key(row):
    return row["parameter"], row["community_1"], row["community_2"]


def test_the_results(drawn, capsys):
    rows = run()
    assert list(rows[0]) == ["parameter", "community_1", "community_2", *NUMBERS]
    names = ["blue", "green", "red"]
    assert list(map(key, rows)) == [("a", k, k) for k in names] + [
        ("b", k, l) for i, k in enumerate(names) for l in names[i:]
    ]
    np.testing.assert_allclose(column(rows), THETA, rtol=1e-12)
    errors = THETA[:3] * np.sqrt(2 / (11 * np.array([1, 1, 2])))
    np.testing.assert_allclose(column(rows, "stderr")[:3], errors, rtol=1e-12)
    margin = scipy.stats.norm.ppf(0.975) * column(rows, "stderr")
    np.testing.assert_allclose(column(rows, "lower"), THETA - margin)
    np.testing.assert_allclose(column(rows, "upper"), THETA + margin)
    link = scipy.stats.pearsonr(X[:, CODES == 0].sum(1), X[:, CODES == 1].sum(1))
    assert column(rows, "p_value")[4] == pytest.approx(link.pvalue)

    assert [list(row.values()) for row in table("out/communities.csv")] == LABELS[1:]
    saved = ub.load("out/fit.npz")
    np.testing.assert_allclose(saved.theta, THETA, rtol=1e-12)
    assert saved.partition.features == tuple(FEATURES)
    assert imread("out/figure.png").std() > 0.1
    printed = capsys.readouterr()
    assert f"{THETA[0]:.4f}" in printed.out
    assert printed.err == ""
    assert "ubcov fit data.csv --labels labels.csv --out out" in Path("out/report.html").read_text(
        "utf-8"
    )


def test_options_reach_the_fit():
    rows = run("--standardize --robust --level 0.8 --fdr 0.1")
    np.testing.assert_allclose(column(rows), THETA_OF_CORRELATIONS, rtol=1e-12)
    margin = scipy.stats.norm.ppf(0.9) * column(rows, "stderr")
    np.testing.assert_allclose(column(rows, "upper") - column(rows), margin)
    links = [4, 5, 7]
    expected = scipy.stats.false_discovery_control(column(rows, "p_value")[links])
    np.testing.assert_allclose(column(rows, "q_value")[links], expected)
    assert ub.load("out/fit.npz").robust


def test_missing_values(capsys):
    write(Path("data.csv"), changed(NAMED, 2, 1, "NA"))
    assert main(["fit", "data.csv", "--labels", "labels.csv", "--out", "out"]) == 1
    assert "line 3, column 2 ('TP53') is missing" in capsys.readouterr().err
    untouched = [0, 1, 3, 4, 6]  # the gap is in the last community
    rows = run("--missing pairwise")
    np.testing.assert_allclose(column(rows)[untouched], THETA[untouched], rtol=1e-10)


@pytest.mark.parametrize(
    ("matrix", "options", "expected", "said"),
    [
        (np.cov(X.T), "", "", "as a covariance matrix, because"),
        (np.corrcoef(X.T), "", "--standardize", "as a correlation matrix"),
        (np.cov(X.T), "--standardize", "--standardize", "converted to correlations"),
    ],
)
def test_a_matrix_gives_the_result_of_its_samples(matrix, options, expected, said, capsys):
    write(Path("matrix.csv"), [FEATURES, *matrix.tolist()])
    rows = run(f"--n 12 {options}", "matrix.csv --labels labels.csv")
    assert said in capsys.readouterr().out
    np.testing.assert_allclose(column(rows), THETA_OF_CORRELATIONS if expected else THETA)
    np.testing.assert_allclose(column(rows, "stderr"), column(run(expected, out="b"), "stderr"))


def test_the_papers_file(paper_data):
    example = oracle.real_example(paper_data, "proteomics")
    codes = np.repeat(np.arange(7), example["sizes"])
    np.save("labels.npy", codes)
    Path("paper.mat").symlink_to(paper_data / "Proteomics_FOUR_MATS.mat")
    rows = run("--n 288", "paper.mat:PD_107 --labels labels.npy")
    expected = oracle.theta(*oracle.block_averages(example["estimate"], codes))
    np.testing.assert_allclose(column(rows), expected, atol=1e-12)


def test_detected_communities_read_back(planted, capsys):
    Y, codes = planted
    rows = run(data="planted.csv")
    assert "optimistic. --split" in capsys.readouterr().out
    found = [row["community"] for row in table("out/communities.csv")]
    assert found == ["unassigned" if k > 2 else str(k + 1) for k in codes]
    expected = oracle.theta(*oracle.block_averages(np.cov(Y.T), codes))
    np.testing.assert_allclose(column(rows), expected, rtol=1e-10)
    assert run(data="planted.csv --labels out/communities.csv", out="again") == rows
    assert run("--singleton grey", "planted.csv --labels truth.csv", "given") == rows


def test_detection_from_a_matrix_with_the_number_given(planted, drawn):
    Y, codes = planted
    np.save("S.npy", np.cov(Y.T))
    run("--n 200 --communities 3", "S.npy")
    assert "taken as a covariance matrix" in Path("out/report.html").read_text(encoding="utf-8")
    assert not Path("out/scores.csv").exists()
    found = np.array([int(row["community"]) for row in table("out/communities.csv")])
    assert len(set(found)) == len(set(zip(found[codes < 3], codes[codes < 3], strict=True))) == 3


def test_a_split_fits_the_rows_that_detection_did_not_see(planted, capsys):
    rows = run("--split 0.6 --seed 3", "planted.csv")
    printed = capsys.readouterr().out
    assert "detected from 120 of the samples" in printed
    assert "optimistic" not in printed
    assert not ub.load("out/fit.npz").partition.detected
    held_out, codes = (
        ub.split_rows(planted[0], 0.6, seed=3)[1],
        ub.load("out/fit.npz").partition.codes,
    )
    expected = oracle.theta(*oracle.block_averages(np.cov(held_out.T), codes))
    np.testing.assert_allclose(column(rows), expected, rtol=1e-10)


def test_thresholded_and_shrunk_have_no_intervals(capsys):
    rows = run("--estimator thresholded --threshold 0.7")
    assert 0 < (abs(THETA[3:]) > 0.7).sum() < 6
    expected = np.append(THETA[:3], THETA[3:] * (abs(THETA[3:]) > 0.7))
    np.testing.assert_allclose(column(rows), expected, atol=1e-12)
    shrunk = run("--estimator shrunk", out="shrunk")
    factor = np.ones(9)
    factor[[4, 5, 7]] -= ub.load("shrunk/fit.npz").shrinkage
    assert f"shrunk by {1 - factor[4]:.2%}" in capsys.readouterr().out
    np.testing.assert_allclose(column(shrunk), THETA * factor, atol=1e-12)
    assert {row[name] for row in rows + shrunk for name in NUMBERS[1:]} == {""}


@pytest.mark.parametrize("data", ["planted.csv --standardize", "R.npy --n 200"])
def test_bordered(planted, data, capsys):
    Y, codes = planted
    np.save("R.npy", R := np.corrcoef(Y.T))
    rows = run(
        "--singleton grey --estimator bordered --threshold 0.1", f"{data} --labels truth.csv"
    )
    printed = capsys.readouterr().out
    assert "Uniform-block correlation" in printed
    assert "regularised" not in printed
    inside = codes < 3
    expected = oracle.theta(*oracle.block_averages(R[inside][:, inside], codes[inside]))
    np.testing.assert_allclose(column(rows), expected, rtol=1e-10)
    border = ub.load("out/fit.npz").covariance.to_dense()[inside][:, ~inside]
    soft = np.sign(R) * (abs(R) - 0.1).clip(0)
    np.testing.assert_allclose(border, soft[inside][:, ~inside], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "limit", "links"),
    [
        ("planted.csv", 20, ["12", "13", "23"]),
        ("planted.csv --standardize --robust", 20, ["12", "13", "23"]),
        ("S.npy --n 200", 20, ["12", "13", "23"]),
        ("planted.csv", 15, []),
        ("planted.csv --estimator shrunk", 20, ["12", "13", "23"]),
        ("planted.csv --estimator thresholded --threshold 0.5", 20, ["12"]),
        ("planted.csv --estimator thresholded --threshold 0", 15, ["12"]),
    ],
)
def test_a_long_table_is_part_of_the_whole(planted, monkeypatch, capsys, options, limit, links):
    np.save("S.npy", np.cov(planted[0].T))
    data = f"{options} --labels truth.csv --singleton grey"
    whole = run(data=data, out="whole")
    monkeypatch.setattr(estimates, "MAX_ROWS", limit)
    rows = run(data=data)
    assert "Of 35 parameters, the table holds" in capsys.readouterr().out
    expected = [
        row for row in whole if key(row)[1] == key(row)[2] or "".join(key(row)[1:]) in links
    ]
    assert list(map(key, rows)) == list(map(key, expected))
    for name in filter(rows[0].get, NUMBERS):
        np.testing.assert_allclose(column(rows, name), column(expected, name), rtol=1e-8)


def test_refined_writes_its_loadings_and_its_matrix(planted):
    Y, codes = planted
    rows = run("--estimator refined --singleton grey", "planted.csv --labels truth.csv")
    assert key(rows[0]) == ("correlation", "1", "2")
    each, saved = table("out/loadings.csv"), ub.load("out/fit.npz")
    links = saved.factor_correlations()[np.triu_indices(3, 1)]
    np.testing.assert_allclose(column(rows), links)
    assert links.argmin() == 0  # the one planted link
    assert column(each, "loading")[codes < 3].mean() == pytest.approx(2**0.5, rel=0.15)
    np.testing.assert_allclose(column(each, "variance"), np.diag(saved.covariance.to_dense()))
    np.testing.assert_allclose(saved.mean, Y.mean(axis=0))


def test_refined_fills_the_gaps(planted, drawn, capsys):
    Y, names = planted[0], ["=1+1", "sample", *(f"g{j}" for j in range(2, 31))]
    gaps = np.random.default_rng(0).random(Y.shape) < 0.1
    pd.DataFrame(np.where(gaps, np.nan, Y), [f"s{i}" for i in range(200)], names).to_csv(
        "holed.csv"
    )
    run("--estimator refined --missing impute", "holed.csv")
    assert len(capsys.readouterr().out.splitlines()) <= 24
    filled = pd.read_csv("out/imputed.csv", index_col="sample_")
    assert (filled.index[0], *filled.columns[:2]) == ("s0", "'=1+1", "sample")
    np.testing.assert_allclose(filled.to_numpy()[~gaps], Y[~gaps])
    assert np.mean((filled.to_numpy() - Y)[gaps] ** 2) < 0.6 * Y.var()
    assert "imputed by stochastic EM" in Path("out/report.html").read_text("utf-8")
    with pytest.raises(SystemExit):
        run("--missing impute", "holed.csv", "other")
    assert "only with --estimator refined" in capsys.readouterr().err


def test_too_narrow_intervals_are_named_with_their_factor_and_remedy(capsys):
    # With 1,000 rows of a Laplace variable times a normal one, the sandwich errors are far larger.
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(1000, 7)) * rng.laplace(size=(1000, 1))
    write(Path("data.csv"), [FEATURES, *Y.tolist()])
    default = column(run(), "stderr")
    printed = capsys.readouterr().out
    factor = re.search(r"too narrow.* (\S+) times as large. Pass --robust --corrected", printed)[1]
    assert "=True" not in printed
    rows = run("--robust --corrected", out="better")
    assert "too narrow" not in capsys.readouterr().out
    own = [i for i, row in enumerate(rows) if row["community_1"] == row["community_2"]]
    ratios = (column(rows, "stderr") / default)[own]
    assert float(factor) == pytest.approx(np.median(ratios), abs=0.051)
    above, below = column(rows, "upper") - column(rows), column(rows) - column(rows, "lower")
    assert (above > 1.05 * below)[:3].all()  # a variance's interval leans away from 0


def test_a_dominant_sample_is_named(planted, capsys):
    Y = planted[0][:, :7] * np.where(np.arange(200) == 41, 15, 1)[:, None]
    write(Path("data.csv"), [["id", *FEATURES], *([f"m{i}", *y] for i, y in enumerate(Y))])
    run("--robust")
    assert re.search("single sample dominates .* Check 'm41';", capsys.readouterr().out)


def test_a_large_table_is_announced_and_parquet_holds_the_same(planted, monkeypatch, capsys):
    data = "planted.csv --labels truth.csv --singleton grey"
    run(data=data, out="first")
    size = Path("first/scores.csv").stat().st_size
    for limit, announced in (1.1 * size, False), (0.9 * size, True):
        monkeypatch.setattr(results, "LARGE_BYTES", limit)
        run("--force", data)
        assert bool(re.search("scores.csv, of.*--parquet", capsys.readouterr().err)) == announced
    assert main(f"fit {data} --out out --force --parquet".split()) == 0
    assert [path.name for path in Path("out").glob("*.csv")] == ["communities.csv"]
    for name in "parameters", "hubs", "scores":
        found = pd.read_parquet(f"out/{name}.parquet")
        expected = pd.read_csv(f"first/{name}.csv", dtype=found.dtypes.to_dict())
        pd.testing.assert_frame_equal(found, expected)


def test_names_stay_text_and_numbers_stay_numbers():
    features = ["=1+1", "+x", "-y", "@z", "\t=tab", "'=quoted", 'a,"b"']
    communities = ["=A1", "-1", "=A1", "-1", "=A1", "@SUM(1)", "+"]
    write(Path("data.csv"), [features, *(X * [1, -1, 1, -1, 1, 1, 1]).tolist()])
    write(Path("labels.csv"), transposed([["feature", *features], ["community", *communities]]))
    rows = run()
    written = table("out/communities.csv")
    names = [cell for row in written for cell in row.values()] + [n for r in rows for n in key(r)]
    names += [*table("out/scores.csv")[0], *(row["feature"] for row in table("out/hubs.csv"))]
    assert not [name for name in names if name.strip()[0] in "=+-@"]
    assert written[0] == {"feature": "'=1+1", "community": "'=A1"}
    assert column(rows, "lower").min() < 0
    assert run(data="data.csv --labels out/communities.csv", out="again") == rows
    assert table("again/communities.csv") == written


def test_numbered_communities_sort_as_numbers():
    write(
        Path("labels.csv"),
        transposed([["feature", *FEATURES], ["community", 10, 2, 10, 2, 10, 9, 9]]),
    )
    rows = run()
    assert [row["community_1"] for row in rows[:3]] == ["2", "9", "10"]
    np.testing.assert_allclose(column(rows), THETA)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "absent.csv: There is no such file"),
        (". --labels labels.csv", "It is a folder"),
        ("labels.csv --features-in columns", "no column of numbers"),
        ("data.csv --labels data.csv", "needs a header"),
        ("data.csv:x", "no sheets or variables"),
        ("labelled.csv --labels labels.csv --standardize", "'MYC'"),
        ("constant.csv --standardize", "constant.csv: The table is constant in .*'X'.* --ignore"),
        ("constant.csv --communities 2", "feature 'X' is constant.* not pass --communities"),
        ("data.csv --communities 20", "data.csv: --communities is 20, which is more than"),
        ("data.csv --split 0.01", "data.csv: --split is 0.01, .* 12 rows"),
        ("data.csv --split 0.9 --communities 2", "Check --features-in and --split"),
        ("holed.csv --n 12 --missing pairwise", "at feature 'TP53' and .*, or give --labels"),
        ("huge.csv --labels labels.csv", "The squares of the table overflow.* Rescale it"),
        ("data.csv --labels labels.csv --estimator bordered --threshold 1", "--singleton"),
        ("hollow.csv --n 12", "diagonal entry of 'TP53' is 0"),
        ("uneven.csv --n 12 --labels labels.csv", "symmetric"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(arguments, message, capsys):
    constant = [FEATURES, *np.where(np.arange(7) == 4, 2.5, X).tolist()]
    write(Path("labelled.csv"), constant)
    write(Path("constant.csv"), changed(constant, 0, 4, "X"))
    write(Path("huge.csv"), [FEATURES, *(1e200 * X).tolist()])
    write(Path("holed.csv"), changed([FEATURES, *np.cov(X.T).tolist()], 1, 3, "NA"))
    write(Path("hollow.csv"), [FEATURES, *(np.corrcoef(X.T) * (1 - np.eye(7))).tolist()])
    write(Path("uneven.csv"), changed([FEATURES, *np.cov(X.T).tolist()], 1, 3, 5.5))
    before = set(Path().iterdir())
    assert main(f"fit {arguments} --out deep/out".split()) == 1
    printed = capsys.readouterr()
    assert printed.out == ""
    assert re.fullmatch(f"ubcov: error: .*{message}.*\n", printed.err)
    assert not re.search(r"\w=|[^']\b[XSR]\b|feature \d", printed.err)  # Python's terms
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize(
    "options",
    [
        "--n 12 --robust",
        "--n 12 --estimator shrunk",
        "--n 1",
        "--threshold 0",
        "--estimator bordered",
        "--estimator thresholded --threshold nan",
        "--labels labels.csv --split",
        "--singleton grey",
        "--level 95",
        "--estimator shrunk --corrected",
        "--estimator refined --standardize",
        "--n 12 --traits",
        "--encoding klingon",
    ],
)
def test_an_option_that_would_have_no_effect_is_refused(options, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(f"fit data.csv --out out {options}".split())
    last = [word for word in options.split() if word.startswith("--")][-1]
    assert last in capsys.readouterr().err.partition("error:")[2]


def test_demo(monkeypatch, capsys):
    monkeypatch.setattr(demo, "SIZE", 100)
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    sizes = load_breast_cancer().data[:, [0, 2, 3, 20, 22, 23]]
    within = np.corrcoef(sizes.T)[np.triu_indices(6, 1)].mean()
    assert re.search(rf"b +size +size +{within:.4f}", printed)
    assert re.search(r"10,000 features.*\d ms", printed, re.DOTALL)
    # Each of the 100 estimates has a relative standard error of √(2 / (49 · 99)) = 2%.
    assert 2 < float(re.search(r"truth: ([\d.]+)%", printed)[1]) < 9
