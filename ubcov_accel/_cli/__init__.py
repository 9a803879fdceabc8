"""The `ubcov` command. Nothing from an extra is imported until a subcommand needs it."""

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._backend.checks import import_extra
from .arguments import parse
from .notes import Notes


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name that cannot be shown must not stop us
            stream.reconfigure(errors="backslashreplace")
    words = sys.argv[1:] if arguments is None else arguments
    args, notes = parse(words), Notes()
    try:
        with _termination_as_exit(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: notes(str(message))
            if args.command == "demo":
                from .demo import run_demo

                run_demo()
            else:
                for module in ("pyarrow", "charset_normalizer", "matplotlib", "pandas", "jinja2"):
                    import_extra(module, "cli")
                from .fitting import run_fit

                print(run_fit(args, words, notes))
            sys.stdout.flush()
    except KeyboardInterrupt:
        print("ubcov: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:  # as with `| head`; without this, Python complains again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, MemoryError, ModuleNotFoundError) as error:
        print(f"ubcov: error: {str(error) or 'Out of memory.'}", file=sys.stderr)
        return 1
    return 0


@contextmanager
def _termination_as_exit() -> Iterator[None]:
    """Let a job scheduler's SIGTERM unwind the stack, which removes unfinished files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
