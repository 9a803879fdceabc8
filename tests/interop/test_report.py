"""The report, as text and in Chromium."""

import html
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import ubcov_accel as ub
from tests import oracle
from ubcov_accel._interop.report import model_check, parts

TAGS = ["<script>window.ran=1</script>", "<img src=x onerror='window.ran=1'>", "</table><!--"]
COMMUNITIES = [TAGS[1], *(f"c{k}" for k in range(1, 12))]
CODES = np.repeat(np.arange(12), 3)
FEATURES = [*TAGS, *(f"g{j}" for j in range(3, 36))]
X = oracle.draw(np.linspace(0.5, 20, 12), 3 + 9 * np.eye(12), CODES, 60)
A, B = oracle.block_averages(np.cov(X.T), CODES)


def tables(page):
    found = re.findall(r'<script type="application/json">(.*?)</script>', page)
    return [json.loads(text)["rows"] for text in found]


def written(folder, *arguments, **options):
    check = ub.report(folder / "report.html", *arguments, **options)
    return check, (folder / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def full_report(tmp_path_factory):
    frame, path = pd.DataFrame(X, columns=FEATURES), tmp_path_factory.mktemp("report") / "a.html"
    fit = ub.fit(frame, [COMMUNITIES[k] for k in CODES])
    comparison = ub.compare(frame, fit.partition, TAGS[:2] * 30, permutations=99)
    association = ub.associate(frame, fit.partition, {TAGS[0]: X[:, 4]})
    text = {"title": TAGS[0], "read": TAGS, "methods": TAGS, "cautions": TAGS, "command": TAGS[1]}
    ub.report(path, fit, frame, comparison, association, left_out={TAGS[2]: TAGS * 20}, **text)
    return path


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=offline)


def test_it_opens_offline_and_names_stay_text(browser, full_report):
    page, requests, errors = browser.new_page(offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(full_report.as_uri())
    assert page.locator("h2").all_inner_texts() == [
        *("Data", "Heat maps", "Communities", "Comparison", "Traits", "Estimates"),
        *("Model check", "Methods", "Versions"),
    ]
    assert page.evaluate("[...document.images].map(x => x.naturalWidth > 500)") == [True] * 5
    assert page.title() == page.inner_text("h1") == TAGS[0]
    page.click("#communities summary")
    page.fill("#communities details input", "<SCRIPT>")
    assert page.locator("#communities details td").all_inner_texts()[:2] == TAGS[:2]
    assert page.inner_text("pre") == TAGS[1]
    assert page.evaluate("window.ran") is None
    assert (requests, errors) == ([full_report.as_uri()], [])
    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_the_estimates_sort_filter_and_page(browser, full_report):
    page = browser.new_page(offline=True)
    page.goto(full_report.as_uri())
    section, theta = page.locator("#estimates"), np.sort(oracle.theta(A, B))

    def shown():
        return [float(x) for x in section.locator("td:nth-child(4)").all_inner_texts()]

    for expected in theta, theta[::-1]:
        section.get_by_role("button", name="estimate").click()
        np.testing.assert_allclose(shown(), expected[:15], rtol=1e-3)
    section.get_by_text("Next").click()
    np.testing.assert_allclose(shown(), theta[::-1][15:30], rtol=1e-3)
    assert section.locator("output").inner_text() == "16–30 of 90"
    for text, expected in {
        "c1": [A[1], *B[1]],  # and not c10 or c11
        "C1 b estimate > 3": B[1][B[1] > 3],
        "parameter=a estimate<=10": A[A <= 10],
        "absent": [],
    }.items():
        section.locator("input").fill(text)
        np.testing.assert_allclose(shown(), np.sort(expected)[::-1], rtol=1e-3)


def test_the_first_rows_show_without_scripts(browser, full_report):
    page = browser.new_page(offline=True, java_script_enabled=False)
    page.goto(full_report.as_uri())
    cells = page.locator("#estimates td").all_inner_texts()
    assert cells[:4] == ["a", TAGS[1], TAGS[1], f"{A[0]:#.4g}"]


def test_hubs_and_the_check_are_those_of_the_adjusted_assigned_features(tmp_path):
    age, signs = np.arange(60.0), np.tile([1, 1, -1], 12)
    Y = (X + np.outer(age, np.linspace(-1, 1, 36))) * signs
    part = ub.Partition.from_labels(np.minimum(CODES, 3), singleton=3, signs=signs)
    check, page = written(tmp_path, ub.fit(Y, part, covariates=age), Y)
    design = np.vander(age, 2)
    R = (X - design @ np.linalg.lstsq(design, X)[0])[:, :9]
    r = np.array([np.corrcoef(R[:, j], R[:, j - j % 3 :][:, :3].sum(1))[0, 1] for j in range(9)])
    order = np.lexsort((-r, CODES[:9]))
    communities, features, *_ = tables(page)
    assert communities[1][-1] == ", ".join(map(str, order[3:6]))
    np.testing.assert_allclose([float(x[3]) for x in features], (r * signs[:9])[order], rtol=1e-3)
    S, off = R.T @ R, ~np.eye(9, dtype=bool)
    fitted = oracle.dense(*oracle.block_averages(S, CODES[:9]), CODES[:9])
    assert check.explained == pytest.approx(np.sum(fitted[off] ** 2) / np.sum(S[off] ** 2))
    assert "1 covariate term, with 58 degrees of freedom" in page


def test_the_librarys_cautions_stand_at_the_top(tmp_path):
    Y = X * np.tile([1, 1, -1], 12) * np.random.default_rng(0).laplace(size=(60, 1))
    top = html.unescape(written(tmp_path, ub.fit(Y, CODES), Y)[1]).partition("</header>")[0]
    assert "too narrow" in top
    assert "oppose" in top


def test_a_matrix_and_a_check_of_some_features(tmp_path, monkeypatch):
    monkeypatch.setattr(model_check, "_ENTRIES", 400)
    part, S = ub.Partition.from_labels(np.minimum(CODES, 10), singleton=10), np.cov(X.T)
    page = written(tmp_path, ub.fit_bordered_from_matrix(S, part, 60, threshold=2), S)[1]
    assert "It rests on 20 features" in page
    assert "unassigned features were soft-thresholded at 2." in page


def test_nothing_to_check_and_nothing_overwritten(tmp_path):
    fit = ub.fit_shrunk(X, ub.Partition.from_sizes([], singletons=36))
    check, page = written(tmp_path, fit, X)
    assert check is None
    assert "No community has two features" in page
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ub.report(tmp_path / "report.html", fit, X)
    with pytest.raises(ValueError, match="60 rows"):
        ub.report(tmp_path / "report.html", fit, X[:30], overwrite=True)
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == [page]


def test_a_long_table_keeps_its_most_important_rows_and_says_so():
    table = parts.table({"x": np.arange(100, 1000)}, priority=np.arange(900)[::-1], most_bytes=69)
    assert table.rows == [[str(x)] for x in range(990, 1000)]  # each takes seven bytes
    assert table.notes == ["Of 900 rows, this page holds 10: the first."]


def test_the_methods_say_that_there_were_clusters(tmp_path):
    data, codes, options = X[:, :6], CODES[:6], {"clusters": np.arange(60) // 2}
    comparison = ub.compare(data, codes, np.arange(60) % 2, permutations=9, **options)
    association = ub.associate(data, codes, X[:, 9], **options)
    _, page = written(tmp_path, ub.fit(data, codes, **options), data, comparison, association)
    assert "within each of 30 clusters" in page
    assert "permutations that respect the clusters" in page
    assert "clustered (CR3) standard errors" in page
    assert "(HC3)" not in page
