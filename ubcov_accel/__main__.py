"""`python -m ubcov_accel`, the same as `ubcov`."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
