"""How often a fit ends below the highest maximum, on M3: `python -m benchmarks.maxima`."""

import itertools
import time
import warnings

import numpy as np

import jssm
from benchmarks.m3 import load
from benchmarks.report import describe, print_table

RESTARTS, EVERY = 10, 4
NOISE = jssm.Irregular()
LOWER = [order for order in itertools.product((1, 2, 3), (0, 1, 2)) if order != (3, 2)]
# Each model, with those nested in it that have the same diffuse states.
MODELS = {
    "level and AR(1)": (jssm.Level() + jssm.ARIMA((1, 0, 0)), [jssm.Level() + NOISE]),
    "ARIMA(3,1,2)": (jssm.ARIMA((3, 1, 2)), [jssm.ARIMA((p, 1, q)) for p, q in LOWER]),
    "damped trend": (jssm.Trend(damped=True) + NOISE, [jssm.Level() + NOISE]),
    "structural": (jssm.Trend() + jssm.Seasonal(12) + NOISE, []),
}


def random_start(model, rng):
    """Any valid values, with variances around those of monthly growth rates."""
    space = model._space
    sds = 10 ** rng.uniform(-2, 0.3, len(space.names))
    free = np.where(space.is_sd, sds, rng.uniform(-1.5, 1.5, len(sds)))
    return dict(zip(space.names, space.constrain(free, 0.1).tolist(), strict=True))


def timed(model, series, **options):
    began = time.perf_counter()
    loglik = jssm.fit_many(model, series, **options).loglik
    return loglik, time.perf_counter() - began


def row(model, nested, series):
    rng = np.random.default_rng(0)
    jssm.fit_many(model, series)
    loglik, seconds = timed(model, series)
    each = [timed(model, series, start=random_start(model, rng)) for _ in range(RESTARTS)]
    restarts, single = zip(*each, strict=True)
    lower = [timed(smaller, series)[0] for smaller in nested]

    def below(own, others):
        return f"{np.mean(own < np.fmax.reduce(others) - 0.01):.1%}" if others else ""

    cost = f"{1e3 * seconds / len(series):.2g} ms", f"{seconds / np.median(single):.1f}"
    return below(loglik, restarts), below(loglik, lower), below(restarts[0], [loglik]), *cost


def main():
    warnings.simplefilter("ignore", jssm.ConvergenceWarning)
    series = load(gaps=False)[1::EVERY]
    print(describe(), f"{len(series)} series", sep="\n", end="\n\n")
    header = "below a restart", "below a nested model", "one random start is lower"
    rows = [(name, *row(*models, series)) for name, models in MODELS.items()]
    print_table(["model", *header, "time a series", "over one search"], rows)


if __name__ == "__main__":
    main()
