"""`nox` runs all checks. `nox --list` shows the slower sessions that precede a release."""

import os
import shutil
import tempfile
from pathlib import Path

import nox

nox.options.default_venv_backend = "uv"
nox.options.reuse_venv = "yes"
nox.options.sessions = ["check"]

PROJECT = nox.project.load_toml("pyproject.toml")
PYTHONS = nox.project.python_versions(PROJECT)
ROOT = Path(__file__).parent.resolve()
EVERYTHING = ".[cli,dask,numpyro,plot,sklearn]"

CORE = [
    *(f"tests/{x}" for x in ("partition", "statistics", "matrix", "estimators", "storage")),
    *(f"tests/test_{x}.py" for x in ("combinations", "layers", "mistakes", "signs", "surface")),
]
QUICK = "not (jax or jit or strict or dask or real)"

# One real job for each way of installing. The base job is large enough to compile the CPU kernel.
START = "import numpy as np, ubcov_accel as ub; X = np.random.default_rng(0).normal(size=(50, 6))\n"
JOBS = {
    "": "X = np.tile(X, 20_000); m = ub.fit(X, np.arange(120_000) % 6).covariance\n"
    "assert np.allclose(m.b, np.cov(X[:, :6].T))",
    "jax": "import jax; print(jax.jit(lambda X: ub.fit(X, [0, 0, 0, 1, 1, 1]).theta)(X))",
    "numpyro": "print(ub.UBNormal(ub.fit(X, [0] * 6).covariance).log_prob(X).sum())",
    "dask": "import dask.array as da; print(ub.fit(da.from_array(X, (9, 4)), [0] * 6).theta)",
    "sklearn": "print(ub.UBCovariance([0] * 6).fit(X).score(X))",
    "plot": "ub.plot_heatmaps(ub.fit(X, [0] * 6), X)[0].figure.savefig('fit.png')",
    "cli": "from ubcov_accel._cli import main; raise SystemExit(main(['demo']))",
    "cuda12": "import cupy; print(ub.fit(X, [0] * 6))",
    "cuda13": "import cupy; print(ub.fit(X, [0] * 6))",
}


def _install(session, *groups, options=()):
    session.install(*options, "-e", EVERYTHING, *nox.project.dependency_groups(PROJECT, *groups))


def _pytest(session):
    session.run("pytest", "-n", "auto", "--dist", "worksteal", "-q", *session.posargs)


@nox.session
def check(session):
    """Run ruff on all code, strict mypy on the source, and the tests."""
    _install(session, "lint", "test", "cuda-check")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("mypy")
    _pytest(session)


@nox.session
def quick(session):
    """Run ruff, and the core tests on NumPy, in under 2 minutes. `-- PATH` chooses others."""
    _install(session, "lint", "test")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("pytest", "-n", "auto", "-q", "-k", QUICK, *(session.posargs or CORE))


@nox.session
def docs(session):
    """Build the manual into site/, and fail on a broken link. `-- serve` shows it instead."""
    session.install("ruff", *nox.project.dependency_groups(PROJECT, "docs"))
    session.run("mkdocs", *(session.posargs or ["build", "--strict"]))


@nox.session(python=PYTHONS[-1])
def newest(session):
    """Run the tests on the newest supported Python, with the newest dependencies."""
    _install(session, "test", "cuda-check", options=["--upgrade"])
    _pytest(session)


@nox.session(python=PYTHONS[0])
def oldest(session):
    """Run the tests on the oldest supported Python, with the lowest declared dependencies."""
    _install(session, "test", "cuda-check", options=["--resolution", "lowest-direct"])
    _pytest(session)


@nox.session
def gpu(session):
    """Run the tests and the benchmark on an NVIDIA GPU: `nox -s gpu`, or `nox -s gpu -- 12`."""
    if shutil.which("nvidia-smi") is None:
        session.error("No NVIDIA GPU was found: nvidia-smi is not on the PATH. Run this on one.")
    cuda = session.posargs.pop() if session.posargs else "13"
    _install(session, "test")
    session.install(f"cupy-cuda{cuda}x[ctk]", f"jax[cuda{cuda}]")
    session.run("python", "-m", "bench.gpu")  # first, because it fails if CuPy finds no device
    session.run("pytest", "-q")


@nox.session(reuse_venv=False)
def install(session):
    """Run a job in new installs: from the wheel, the sdist and git, by extra, and read-only."""
    with tempfile.TemporaryDirectory() as folder, session.chdir(folder):
        session.run("uv", "build", "--quiet", "--out-dir", ".", str(ROOT))
        wheel, sdist = (next(Path(folder).glob(x)).as_uri() for x in ("*.whl", "*.tar.gz"))
        routes = [(sdist, ""), (f"git+{ROOT.as_uri()}", ""), *((wheel, extra) for extra in JOBS)]
        for i, (source, extra) in enumerate(routes):
            python, name = f"{i}/bin/python", f"ubcov-accel[{extra}]" if extra else "ubcov-accel"
            session.run("uv", "venv", "--quiet", str(i))
            session.run("uv", "pip", "install", "--quiet", "-p", python, f"{name} @ {source}")
            session.run(python, "-c", START + JOBS[extra], external=True)
            session.run(f"{i}/bin/ubcov", "--help", external=True, silent=True)
        _run_read_only(session, Path(folder, "0"))


def _run_read_only(session, environment):
    """The base job where nothing can be written: not the install, and not the home folder."""
    prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []  # binds root
    check = "import os; assert not os.access(ub.__path__[0], os.W_OK)\n"
    homes = {"HOME": str(environment), "XDG_CACHE_HOME": None, "NUMBA_CACHE_DIR": None}
    shutil.rmtree(next(environment.glob("lib/*/site-packages/*/_kernels/cpu")) / "__pycache__")
    folders = ["find", str(environment), "-type", "d", "-exec", "chmod"]
    session.run(*folders, "a-w", "{}", "+", external=True)
    try:
        job = [f"{environment}/bin/python", "-c", START + check + JOBS[""]]
        session.run(*prefix, *job, env=homes, external=True)
    finally:
        session.run(*folders, "u+w", "{}", "+", external=True)
