"""--samples, with --adjust, --compare and --traits."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats

import ubcov_accel as ub
from tests import oracle
from tests.cli.running import column, run, table
from tests.table_files import CODES, FEATURES
from ubcov_accel._cli import main

pytestmark = pytest.mark.usefixtures("command_files")
NAMES = ["blue", "green", "red"]


@pytest.fixture
def study():
    """80 samples, of which the ill vary more in blue. The samples file is in another order."""
    rng = np.random.default_rng(0)
    facts = pd.DataFrame(index=pd.Index([f"{i:03}" for i in range(80)], name="sample"))
    facts["age"], facts["sex"] = rng.uniform(20, 70, 80), rng.choice(["F", "M"], 80)
    facts["state"] = ["ill", "well"] * 40
    Y = oracle.draw(np.ones(3), np.eye(3), CODES, 80)
    facts["weight"] = Y[:, CODES == 2].mean(axis=1) + rng.normal(size=80)
    Y[::2, CODES == 0] *= 3
    Y += np.outer(facts["age"], rng.normal(size=7) / 10)
    facts.loc["003", "age"] = facts.loc["010", "sex"] = np.nan
    facts.loc["020", "state"] = facts.loc["030", "weight"] = np.nan
    pd.DataFrame(Y, facts.index, FEATURES).to_csv("data.csv")
    facts.iloc[::-1].to_csv("samples.csv")
    return Y, facts


def residuals(Y, *columns):
    design = np.column_stack([np.ones(len(Y)), *columns]).astype(float)
    return Y - design @ np.linalg.lstsq(design, Y)[0]


def means(Y):
    return np.column_stack([Y[:, np.equal(CODES, k)].mean(axis=1) for k in range(3)])


def test_adjusting_leaves_out_and_names_the_samples_with_gaps(study, capsys):
    rows = run("--samples samples.csv --adjust age sex")
    assert "Left out 2 samples for a gap in age or sex: '003', '010'" in capsys.readouterr().err
    kept = study[1][["age", "sex"]].notna().all(axis=1)
    facts = study[1][kept]
    R = residuals(study[0][kept], facts["age"], facts["sex"] == "M")
    expected = oracle.theta(*oracle.block_averages(R.T @ R / (78 - 3), CODES))
    np.testing.assert_allclose(column(rows), expected, rtol=1e-9)

    scores = pd.read_csv("out/scores.csv", dtype={"sample": str}, index_col="sample")
    assert list(scores.index) == list(facts.index)
    np.testing.assert_allclose(scores[NAMES], means(R), atol=1e-10)
    r = [np.corrcoef(R[:, j], means(R)[:, k])[0, 1] for j, k in enumerate(CODES)]
    order, hubs = np.lexsort((np.negative(r), CODES)), table("out/hubs.csv")
    assert [row["feature"] for row in hubs] == [FEATURES[j] for j in order]
    assert column(hubs, "rank").tolist() == [1, 2, 1, 2, 1, 2, 3]
    np.testing.assert_allclose(column(hubs, "membership"), np.take(r, order))
    assert run("--samples samples.csv --adjust age,sex", out="commas") == rows


def test_traits_use_the_samples_that_have_them(study):
    run("--samples samples.csv --traits --level 0.9 --estimator shrunk")
    found = pd.read_csv("out/traits.csv", index_col=["trait", "community"])
    assert list(found.index.unique(0)) == ["age", "sex: M vs F", "state: well vs ill", "weight"]
    kept = study[1]["weight"].notna()
    line = scipy.stats.linregress(study[1]["weight"][kept], means(study[0])[kept, 2])
    upper = line.slope + scipy.stats.t.ppf(0.95, 77) * line.stderr
    np.testing.assert_allclose(
        found.loc["weight", "red"][["n", "correlation", "slope", "upper", "p_value"]],
        [79, line.rvalue, line.slope, upper, line.pvalue],
    )


def test_a_comparison_finds_the_planted_difference(study, capsys):
    run("--samples samples.csv --compare state")
    printed = capsys.readouterr()
    assert "1 sample of the comparison alone, for a gap in state: '020'" in printed.err
    assert "ill (n = 39), well (n = 40)" in printed.out
    assert ub.load("out/fit.npz").n == 80
    ill, well = (
        oracle.theta(*oracle.block_averages(np.cov(study[0][study[1]["state"] == x].T), CODES))
        for x in ("ill", "well")
    )
    np.testing.assert_allclose(column(table("out/comparison.csv"), "difference"), well - ill)

    run("--samples samples.csv --compare state --adjust age", out="adjusted")
    found = [x for x in table("adjusted/comparison.csv") if float(x["adjusted_p_value"]) < 0.05]
    assert {(x["community_1"], x["community_2"]) for x in found} == {("blue", "blue")}


def test_a_split_takes_the_samples_variables_along(study):
    run("--samples samples.csv --adjust age --traits weight --split --communities 3", "data.csv")
    scores = pd.read_csv("out/scores.csv", dtype={"sample": str}, index_col="sample")
    facts = study[1].loc[scores.index]
    assert len(scores) == 39
    np.testing.assert_allclose(scores.corrwith(facts["age"]), 0, atol=1e-10)
    facts = facts.dropna(subset="weight")
    R = residuals(np.column_stack([facts["weight"], scores.loc[facts.index]]), facts["age"])
    np.testing.assert_allclose(
        column(table("out/traits.csv"), "correlation"), np.corrcoef(R.T)[0, 1:]
    )


@pytest.mark.parametrize(
    "options",
    ["--labels labels.csv --signed --robust", "--split --communities 3 --estimator refined"],
)
def test_a_sparse_file_gives_the_results_of_a_dense_one(study, options, request):
    Y = (study[0] - np.median(study[0], axis=0)).clip(0)
    np.save("dense.npy", Y)
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(Y))
    study[1].set_axis(pd.RangeIndex(1, 81, name="sample")).to_csv("samples.csv")
    options += " --samples samples.csv --adjust age --compare state --traits weight"
    dense = run(options, "dense.npy", "d")
    if "refined" in options:  # drawing is slow, so one run does it
        request.getfixturevalue("drawn")
    sparse = run(options, "sparse.npz", "s")
    assert ("its own loading" in Path("s/report.html").read_text("utf-8")) == ("refined" in options)
    np.testing.assert_allclose(column(sparse), column(dense), rtol=1e-7)
    for name in "traits.csv", "comparison.csv", "hubs.csv":
        pd.testing.assert_frame_equal(pd.read_csv(f"s/{name}"), pd.read_csv(f"d/{name}"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--traits", "need --samples FILE"),
        ("--samples samples.csv --adjust height", "'height'"),
        ("--samples samples.csv --adjust state --compare state", "Leave it out of --adjust"),
        ("--samples samples.csv --adjust AGE --traits age", "Leave it out of --adjust"),
        ("--samples samples.csv --compare age", "--compare age has fewer than 5 samples"),
        ("--samples samples.csv --adjust age months", "'months' of --adjust is collinear"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(study, options, message, capsys):
    study[1].assign(months=12 * study[1]["age"]).to_csv("samples.csv")
    assert main(f"fit data.csv --labels labels.csv --out out {options}".split()) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not Path("out").exists()


def run_from_the_manual(name, folder, capsys):
    """Run the manual's command for this data set, and return all that it prints."""
    manual = (Path(__file__).parents[2] / "docs/command.md").read_text(encoding="utf-8")
    (command,) = re.findall(rf"^ubcov (fit {name}.*)", manual.replace("\\\n", ""), re.MULTILINE)
    for file in (folder / "real").glob(f"{name}*"):
        Path(file.name).symlink_to(file)
    assert main(shlex.split(command)) == 0
    printed = capsys.readouterr()
    lines = (printed.err + printed.out).splitlines()
    assert sum(1 + len(line) // 100 for line in lines) <= 24
    return "\n".join(lines)


def test_the_liver_communities_that_go_with_weight(paper_data, capsys):
    printed = run_from_the_manual("liver", paper_data, capsys)
    best = pd.read_csv("liver/traits.csv").sort_values("p_value").iloc[0]
    assert (best["trait"], best["n"]) == ("weight_g", 131)
    # The WGCNA tutorial's best module, brown, correlates 0.591 with weight.
    assert abs(best["correlation"]) > 0.55
    assert re.search(
        rf"^{best['community']} +weight_g +131 +{best['correlation']:.4f}", printed, re.M
    )


def test_b_and_t_leukaemia_differ(paper_data, drawn, capsys):
    printed = run_from_the_manual("leukaemia", paper_data, capsys)
    facts = pd.read_csv("leukaemia_samples.csv", dtype={"sample": str}, index_col="sample")
    gaps = facts[["sex", "age"]].isna().any(axis=1)
    page = Path("leukaemia/report.html").read_text(encoding="utf-8")
    assert all(name in printed and name in page for name in facts.index[gaps])
    sizes = facts["lineage"][~gaps].value_counts()
    assert f"B (n = {sizes['B']}), T (n = {sizes['T']})" in printed
    assert pd.read_csv("leukaemia/comparison.csv")["adjusted_p_value"].min() < 0.01
    assert len(page.encode()) < 5e6


@pytest.mark.parametrize("turned", [False, True])
def test_a_numeric_column_of_the_data_can_be_adjusted_for(study, capsys, turned):
    Y, age = study[0], study[1]["age"].fillna(40)
    frame = pd.DataFrame(Y, age.index, FEATURES).assign(Age=age)
    (frame.T if turned else frame).to_csv("data.csv", index_label="id")
    header = "--header-row 1" * turned
    R = residuals(Y, age)
    expected = oracle.theta(*oracle.block_averages(R.T @ R / 78, CODES))
    np.testing.assert_allclose(column(run(f"--adjust age {header}")), expected, rtol=1e-9)

    frame["Age"] = ["old", *age.iloc[1:]]
    (frame.T if turned else frame).to_csv("data.csv", index_label="id")
    assert main(f"fit data.csv --labels labels.csv --adjust age --out b {header}".split()) == 1
    assert "'old'" in capsys.readouterr().err


def test_clusters_from_a_column_or_a_run_length(study, capsys):
    Y, facts = np.repeat(study[0][:40], 2, axis=0), study[1]
    pd.DataFrame(Y, facts.index, FEATURES).to_csv("data.csv")
    facts.assign(donor=np.arange(80) // 2).iloc[::-1].to_csv("samples.csv")
    for flags in "", "--robust":
        run(f"{flags} --force")
        assert "Pass --clusters" in capsys.readouterr().out
    expected = ub.fit(Y, CODES, clusters=np.arange(80) // 2).to_frame()["stderr"]
    for flags in "--clusters 2", "--samples samples.csv --clusters donor --compare state --traits":
        np.testing.assert_allclose(column(run(f"{flags} --force"), "stderr"), expected)
        assert "Neighbouring" not in capsys.readouterr().out
    assert "donor" not in {row["trait"] for row in table("out/traits.csv")}
    assert main(shlex.split("fit data.csv --labels labels.csv --clusters 50 --out few")) != 0
    assert "--clusters 50 has fewer than 3 clusters" in capsys.readouterr().err


def test_clusters_may_be_the_repeated_names_of_the_samples(study):
    subjects = pd.Index([f"m{i // 2}" for i in range(80)], name="subject")
    pd.DataFrame(study[0], subjects, FEATURES).to_csv("data.csv")
    study[1][:40].set_axis(subjects[::2].rename("id")).to_csv("samples.csv")
    expected = ub.fit(study[0], CODES, clusters=np.arange(80) // 2).to_frame()["stderr"]
    for flags in "subject", "subject --samples samples.csv", "id --samples samples.csv":
        np.testing.assert_allclose(column(run(f"--clusters {flags} --force"), "stderr"), expected)
