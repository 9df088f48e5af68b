"""Trees and graphs: time and memory, a dense solve for comparison, and the coverage of the bands.

Run `python -m benchmarks.multiscale`. Each size runs in a process of its own, so that the peak
memory is its own and no compiled program is reused. With the argument `coverage`, that alone runs.
"""

import json
import os
import resource
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import scipy.linalg

from benchmarks.report import describe, median_seconds, print_table
from jssm import multiscale
from jssm.multiscale import inference

SIZES = (100_000, 1_000_000)


def measure(kind, n):
    """Seconds to compile and to smooth, and the peak memory in MB, for n irregular observations."""
    options = {"scale_transitions": [0.5] * 3} if kind == "Graph" else {}
    model = getattr(multiscale, kind).regular(
        (n // 1000, 25, 40), scale_vars=[1.0, 0.5, 0.2], obs_var=1.0, **options
    )
    rng = np.random.default_rng(0)
    z, leaf = rng.normal(size=n), rng.integers(n, size=n)

    # Compiling ahead of time spares the graph a warm-up call, which would double the run.
    problem, began = inference.as_arrays(model, z, leaf), time.perf_counter()
    program = jax.jit(inference._smooth).lower(problem).compile()
    compiling, times = time.perf_counter() - began, []
    for _ in range(7 if kind == "Tree" else 1):
        began = time.perf_counter()
        result = jax.block_until_ready(program(inference.as_arrays(model, z, leaf)))
        times.append(time.perf_counter() - began)
    assert np.isfinite(result.loglik)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return compiling, np.median(times), peak / (1e6 if sys.platform == "darwin" else 1e3)


def scaling():
    rows, environment = [], os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for kind in ("Tree", "Graph"):
        for n in SIZES:
            command = [sys.executable, "-m", "benchmarks.multiscale", kind, str(n)]
            compiling, seconds, peak = json.loads(subprocess.check_output(command, env=environment))
            figures = (
                f"{compiling:.1f}",
                f"{seconds:.3f}",
                f"{1e6 * seconds / n:.2f}",
                f"{peak:.0f}",
            )
            rows.append([kind, f"{n:,}", *figures])
    header = ["model", "observations", "compile, s", "smooth, s", "us each", "peak memory, MB"]
    print_table(header, rows)


def against_dense():
    tree = multiscale.Tree.regular((8,) * 4, root_var=1.0, scale_vars=[1.0] * 4, obs_var=1.0)
    z = np.random.default_rng(0).normal(size=4096)
    cov = np.eye(4096) + 1
    for nodes in tree.sizes[1:]:
        families = np.kron(np.eye(nodes // 8), (8 * np.eye(8) - 1) / 7)
        cov += np.kron(families, np.ones((4096 // nodes,) * 2))

    def dense():
        """The leaves' means alone, from a covariance that is already made."""
        factor = scipy.linalg.cho_factor(cov, check_finite=False)
        return z - scipy.linalg.cho_solve(factor, z, check_finite=False)

    difference = np.abs(multiscale.smooth(tree, z).mean[-1] - dense()).max()
    fast, slow = median_seconds(multiscale.smooth, tree, z), median_seconds(dense, repeats=3)
    print_table(
        ["leaves", "tree, ms", "dense Cholesky, ms", "ratio", "largest difference"],
        [
            [
                4096,
                f"{1e3 * fast:.2f}",
                f"{1e3 * slow:.0f}",
                f"{slow / fast:.0f}",
                f"{difference:.0e}",
            ]
        ],
    )


def coverage(seeds=100):
    """How often two sd cover the true averages of a random walk, with a break in its record."""
    times, rows = pd.date_range("2024-05-01 09:00", periods=21_600, freq="s"), []
    for start, end in (("12:00", "12:20"), ("11:30", "13:00")):
        closed = (times >= f"2024-05-01 {start}") & (times < f"2024-05-01 {end}")
        for model in ("tree", "graph"):
            tables = []
            for seed in range(seeds):
                rng = np.random.default_rng(seed)
                signal = pd.Series(100 + rng.normal(0, 0.005, len(times)).cumsum(), times)
                y = (signal + rng.normal(0, 0.02, len(times))).mask(closed)
                minutes = multiscale.summarise(y, ["h", "10min", "min"], model=model).tables[3]
                error = minutes["mean"] - signal.resample("min").mean().to_numpy()
                covered = error.abs() <= 2 * minutes["sd"]
                tables.append(minutes.assign(seed=seed, square=error**2, covered=covered))
            minutes, figures = pd.concat(tables), []
            for part in (minutes[minutes["count"] > 0], minutes[minutes["count"] == 0]):
                figures += [f"{part['square'].mean() ** 0.5:.2g}", f"{part['covered'].mean():.0%}"]
            worst = part.groupby("seed")["covered"].mean().quantile(0.1)
            rows.append([f"{start} to {end}", model, *figures, f"{worst:.0%}"])
    header = ["error with data", "covered", "error in the break", "covered", "lowest decile"]
    print_table(["break", "model", *header], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 3:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    elif sys.argv[1:] == ["coverage"]:
        coverage()
    else:
        print(describe("scipy"), end="\n\n")
        scaling()
        against_dense()
        coverage()
