"""--links."""

from pathlib import Path

import networkx
import numpy as np
import pandas as pd
import pytest

from tests.cli.running import run
from ubcov_accel._cli import main

NAMES = ["a, b", "c", "<d>", "e"]


@pytest.fixture
def means(tmp_path, monkeypatch):
    """The first two communities are linked in everyone, and the last two only in the ill."""
    monkeypatch.chdir(tmp_path)
    rng, ill = np.random.default_rng(0), np.arange(200) % 2
    factors = rng.normal(size=(200, 4))
    factors[:, 1] += factors[:, 0]
    factors[:, 3] -= 2 * ill * factors[:, 2]
    X = factors.repeat(3, axis=1) + rng.normal(size=(200, 12))
    samples, features = [f"s{i}" for i in range(200)], [f"g{j}" for j in range(12)]
    pd.DataFrame(X, samples, features).to_csv("data.csv", index_label="sample")
    labels = {"feature": features, "community": np.repeat(NAMES, 3)}
    pd.DataFrame(labels).to_csv("labels.csv", index=False)
    facts = {"state": np.where(ill, "ill", "well"), "site": np.array(list("xyzz") * 50)}
    pd.DataFrame(facts, samples).to_csv("samples.csv", index_label="sample")
    return X.reshape(200, 4, 3).mean(axis=2)


def graph(name):
    return networkx.from_pandas_edgelist(pd.read_csv(f"out/{name}.csv"), edge_attr=True)


def test_networkx_reads_the_edge_tables(means, capsys):
    run("--links --fdr 0.001 --samples samples.csv --compare state")
    links, differences = graph("links"), graph("link_differences")
    assert set(map(frozenset, links.edges)) == {frozenset(NAMES[:2]), frozenset(NAMES[2:])}
    assert links.edges[NAMES[:2]]["correlation"] == pytest.approx(np.corrcoef(means.T)[0, 1])
    ((*ends, edge),) = differences.edges(data=True)
    assert set(ends) == set(NAMES[2:])
    assert edge["estimate"] == pytest.approx((np.cov(means[::2].T) - np.cov(means[1::2].T))[2, 3])
    screen, page = capsys.readouterr().out, Path("out/report.html").read_text("utf-8")
    assert len(screen.splitlines()) <= 24
    for text in screen, page:
        assert "Links at a false discovery rate of 0.001: 2 of the 6 pairs" in text
    assert "The strongest links" in page
    assert "<d>" not in page


def test_any_estimator_has_links(means):
    options = "--estimator shrunk --links 1 --fdr 0.01 --level 0.9 --parquet"
    assert main(f"fit data.csv --labels labels.csv --out out {options}".split()) == 0
    assert len(graph("links").edges) == 1


def test_three_groups_are_refused_with_the_flags(means, capsys):
    words = (
        "fit data.csv --labels labels.csv --out out --samples samples.csv --compare site --links"
    )
    assert main(words.split()) == 1
    assert "--compare site has 'x', 'y', 'z'. Leave out --links" in capsys.readouterr().err
