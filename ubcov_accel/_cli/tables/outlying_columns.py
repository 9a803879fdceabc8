"""Find the columns that are unlike the others, by their names or by their values."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def follows_pattern(names: Sequence[str]) -> NDArray[np.bool_]:
    """Which names follow a pattern, as WT_1 and KO_2 do, or "Sample A" and "Sample B".

    A pattern needs at least three names.
    """
    shapes = [re.sub(r"\d+", "0", re.sub(r"[^\W\d_]+", "a", name)) for name in names]
    counts = Counter(shapes)
    follows = np.array(["0" in shape and counts[shape] > 1 for shape in shapes])
    for end in (0, -1):
        words = [re.split(r"[\W_]+", name)[end] for name in names]
        word, count = Counter(dict(zip(names, words, strict=True)).values()).most_common(1)[0]
        if count > max(follows.sum(), (len(names) - 1) // 2):
            follows |= np.array(words) == word
    return follows if follows.sum() >= 3 else np.zeros_like(follows)


def unlike_columns(values: NDArray[np.float64], usual: NDArray[np.bool_]) -> dict[int, str]:
    """The columns whose values are unlike the `usual` columns', each with a phrase that says how.

    The rows are features. Samples differ in depth and quality, so the tests are for differences
    that samples hardly show. The tests are more sensitive for columns outside `usual`.
    """
    if usual.sum() < 2 or len(usual) < 3:
        return {}
    suspect, values = ~usual, np.where(np.isfinite(values), values, np.nan)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # empty columns
        size = np.nanmean(abs(values), axis=0)
        ratio = size / np.nanquantile(size[usual], 0.5, method="higher")
        follows, strays = _profiles(values / size, usual)
    factor = np.where(suspect & ~follows, 10, 50)
    # Among thousands of single cells a few are nearly empty, so small or uncorrelated values are
    # suspicious only in the first and last columns, or in a column that is already suspect.
    place = np.arange(len(size))
    at_end = suspect | (np.minimum(place, place[::-1]) < 30)
    found = dict.fromkeys(np.flatnonzero(strays & at_end), "do not follow the other samples'")
    for j in np.flatnonzero(np.isfinite(ratio) & (ratio > factor)):
        found[j] = f"are about {ratio[j]:,.0f} times the other samples'"
    for j in np.flatnonzero((ratio > 0) & (ratio < 1 / factor) & at_end):
        found[j] = f"are about 1/{1 / ratio[j]:,.0f} of the other samples'"
    found |= _other_kind_of_number(values, usual)
    return {int(j): found[j] for j in sorted(found)}


def in_usual_range(values: NDArray[np.float64], usual: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which columns lie in or near the range of the `usual` ones, feature after feature."""
    if len(values) < 12 or usual.sum() < 3:
        return np.zeros_like(usual)
    low, high = np.fmin.reduce(values[:, usual], axis=1), np.fmax.reduce(values[:, usual], axis=1)
    with np.errstate(all="ignore"):
        distance = abs(values - (low + high)[:, None] / 2) / (high - low)[:, None]
    return np.asarray((distance <= 1.5).sum(axis=0) > 0.8 * np.isfinite(distance).sum(axis=0))


def distant_columns(values: NDArray[np.float64]) -> list[int]:
    """The columns that are far from the others in most rows, and do not merely differ in depth."""
    if len(values) < 4 or not 5 <= values.shape[1] <= 60:
        return []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        distance = abs(values - np.nanmedian(values, axis=1, keepdims=True))
        spread = np.nanmedian(distance, axis=1, keepdims=True)
        is_far = ((distance > 7 * spread) & (spread > 0)).mean(axis=0) > 0.7
        follows, _ = _profiles(values / np.nanmean(abs(values), axis=0), ~is_far)
    return [int(j) for j in np.flatnonzero(is_far & ~follows)]


def _other_kind_of_number(
    values: NDArray[np.float64], usual: NDArray[np.bool_]
) -> dict[np.intp, str]:
    """Whole numbers beside fractions, or fractions beside whole numbers."""
    counted = (values != 0) & ~np.isnan(values)
    count = counted.sum(axis=0)
    share = (counted & (values == np.round(values))).sum(axis=0) / np.maximum(count, 1)
    whole, fractional = (count >= 4) & (share == 1), (count >= 4) & (share < 0.5)
    if not fractional.any():
        return {}
    # Rounded measurements are all whole now and then. That must be too unlikely to be chance.
    whole &= share[(count >= 4) & ~whole].mean() ** count * len(count) < 0.01
    if (whole & usual).sum() > (fractional & usual).sum():
        return dict.fromkeys(np.flatnonzero(fractional), "have decimals, unlike the other samples'")
    if 2 * (fractional & usual).sum() < usual.sum():
        return {}
    return dict.fromkeys(np.flatnonzero(whole), "are whole numbers, unlike the other samples'")


def _profiles(
    scaled: NDArray[np.float64], usual: NDArray[np.bool_]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Two masks: the columns that correlate with the median sample, and those that clearly do not.

    Both are all false if the samples do not correlate with each other, as with centred features.
    """
    logs = np.arcsinh(100 * scaled)  # like a logarithm, but it takes zeros and signs
    profile = np.nanmedian(logs[:, usual], axis=1, keepdims=True)
    both = ~np.isnan(logs + profile)
    x, y = (np.where(both, each, np.nan) for each in (logs, profile))
    x, y = x - np.nanmean(x, axis=0), y - np.nanmean(y, axis=0)
    r = np.nansum(x * y, axis=0) / np.sqrt(np.nansum(x * x, axis=0) * np.nansum(y * y, axis=0))
    z, count = np.arctanh(np.clip(r, -0.999, 0.999)), both.sum(axis=0)
    # Of a few samples, each agrees somewhat with their median merely by being a part of it.
    typical, least = np.nanmedian(z[usual]), np.arctanh(0.85 if usual.sum() < 8 else 0.7)
    noise = np.maximum(1.5 * np.nanmedian(abs(z[usual] - typical)), 1 / np.sqrt(count - 3))
    known = (count >= 12) & (typical > least)
    return known & (r > 0.85), known & (r < 0.4) & (typical - z > 5 * noise)
