"""The library's messages, with the command's flags and files in place of Python's names."""

import re
from collections.abc import Sequence

_PHRASES = {
    "Drop that feature, or use standardize=False": "Leave it out with --ignore, or do not pass "
    "--standardize",
    "Drop that feature": "Leave it out with --ignore",
    "Drop it, or pass allow_singletons=True": "Leave it out with --ignore, or do not pass "
    "--communities",
    'or use detect on the data with missing="pairwise"': "or give --labels",
    "Use detect on the data themselves": "Give the samples themselves, or --labels",
    "If the samples are in columns, transpose the data": "Check --features-in and --split",
    "see covariance.make_positive_definite()": "raise --threshold, or use --estimator shrunk",
    "overflow its dtype. Rescale it, or use float64": "are too large to hold. Rescale it",
    'missing="pairwise"': "--missing pairwise",
    "fit_shrunk": "--estimator shrunk",
    "fit_thresholded": "--estimator thresholded",
    "n_communities=": "--communities ",
    "fraction=": "--split ",
}
_ARRAYS = {"X": "the table", "S": "the matrix", "R": "the matrix"}
# Quoted names come first, so that a feature called X keeps its name.
_TERM = re.compile(
    "|".join([r"""(?<!\w)(?:'.*?'|".*?")""", *map(re.escape, _PHRASES), r"\b[XSR]\b|feature \d+"])
)


def reworded(message: str, features: Sequence[str] = ()) -> str:
    """`message` in the command's terms. The library counts the `features` from 0."""

    def term(match: re.Match[str]) -> str:
        text = match[0]
        if text.startswith("feature "):
            return f"feature {features[int(text.split()[1])]!r}"
        if text in _ARRAYS:
            return _ARRAYS[text] if match.start() else _ARRAYS[text].capitalize()
        return _PHRASES.get(text, text)

    return _TERM.sub(term, message)
