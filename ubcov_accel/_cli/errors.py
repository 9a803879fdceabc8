"""The library's errors, worded with the command's flags and files in place of Python's names."""

import re
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .. import UBError


@contextmanager
def worded(args: Namespace, features: Sequence[str]) -> Iterator[None]:
    """Word the errors of the block, and put the name of the data file before them."""
    try:
        yield
    except UBError as error:
        # Detection sees no names, so it gives a feature by its position.
        feature = features[error.feature] if isinstance(error.feature, int) else None
        cause = error.cause(_argument(error.argument, args), feature)
        sentences = cause[:1].upper() + cause[1:], *getattr(error, "__notes__", ())
        text = " ".join([*sentences, _remedy(error, args)]).rstrip()
        raise ValueError(f"{args.data}: {text}") from error
    except (ValueError, MemoryError) as error:
        raise ValueError(f"{args.data}: {str(error) or 'It does not fit in memory.'}") from error


def with_flags(text: str) -> str:
    """The library's advice, with `robust=True` as `--robust`, and so on."""
    return re.sub(r"\b(robust|corrected|clusters)=(True)?", r"--\1", text)


def _argument(name: str | None, args: Namespace) -> str:
    flags = {"n_communities": "--communities", "fraction": "--split", "covariates": "--adjust"}
    flags |= {"groups": f"--compare {args.compare}", "traits": "--traits"}
    flags["clusters"] = f"--clusters {args.clusters}"
    return flags.get(name or "", "the table" if args.n is None else "the matrix")


def _remedy(error: UBError, args: Namespace) -> str:
    """The command's remedy, or the library's where that suits any caller."""
    match error.fault:
        case "constant feature" if args.standardize or args.communities:
            flag = "--standardize" if args.standardize else "--communities"
            return f"Leave it out with --ignore, or do not pass {flag}."
        case "constant feature" | "empty feature":
            return "Leave it out with --ignore."
        case "missing value":
            return "Leave such features out with --ignore, or give --labels."
        case "too few rows":
            return "Check --features-in and --split."
        case "overflow":
            return "Rescale it."
        case "memory" if error.argument == "covariates":
            return error.remedy
        case "memory" if error.argument == "top":
            return "Give --links a smaller number."
        case "memory" if error.argument == "groups":
            return "Add --links, which lists the links that differ between two groups."
        case "no differences of links":
            return "Leave out --links or --compare."
        case "memory" if args.estimator == "thresholded":
            return "Raise --threshold, or use --estimator shrunk."
        case "memory":
            return "Fit fewer features, or with many communities use --estimator shrunk."
    return with_flags(error.remedy)
