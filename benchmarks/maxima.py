"""How often a fit ends below the highest maximum, on M3: `python -m benchmarks.maxima`."""

import dataclasses
import itertools
import warnings

import numpy as np

import jssm
from benchmarks.jobs import warm
from benchmarks.m3 import load
from benchmarks.report import describe, print_table

RESTARTS, EVERY = 10, 2
NOISE = jssm.Irregular()
LOWER = [order for order in itertools.product((1, 2, 3), (0, 1, 2)) if order != (3, 2)]
# Each model, with those nested in it that have the same diffuse states.
MODELS = {
    "level and AR(1)": (jssm.Level() + jssm.ARIMA((1, 0, 0)), [jssm.Level() + NOISE]),
    "ARIMA(3,1,2)": (jssm.ARIMA((3, 1, 2)), [jssm.ARIMA((p, 1, q)) for p, q in LOWER]),
    "damped trend": (jssm.Trend(damped=True) + NOISE, [jssm.Level() + NOISE]),
    "structural": (jssm.Trend() + jssm.Seasonal(12) + NOISE, []),
    "airline": (jssm.ARIMA((0, 1, 1), (0, 1, 1, 12)), [jssm.ARIMA((0, 1, 1), (0, 1, 0, 12))]),
}


def random_start(model, rng):
    """Any valid values, with variances around those of monthly growth rates."""
    space = model._space
    sds = 10 ** rng.uniform(-2, 0.3, len(space.names))
    free = np.where(space.is_sd, sds, rng.uniform(-1.5, 1.5, len(sds)))
    return dict(zip(space.names, space.constrain(free, 0.1).tolist(), strict=True))


class SearchedOnce(jssm.Model):
    """A model with a single search, from its best candidate."""

    __hash__ = object.__hash__  # Caches must not take it for the model itself.

    def __init__(self, model):
        super().__init__(*model._components)
        self._space = dataclasses.replace(model._space, searches=1, reserves=0, peaks=())


def row(model, nested, series):
    rng = np.random.default_rng(0)
    plain = SearchedOnce(model)
    starts = [random_start(model, rng) for _ in range(RESTARTS)]
    rivals = [jssm.fit_many(plain, series, start=start).loglik for start in starts]
    rivals += [jssm.fit_many(smaller, series).loglik for smaller in nested]
    cells = []
    for one in (model, plain):
        seconds, fits = warm(lambda one=one: jssm.fit_many(one, series))
        below = np.mean(fits.loglik < np.fmax.reduce(rivals) - 0.01)
        cells += [f"{below:.1%}", f"{1e3 * seconds / len(series):.2g} ms"]
    return cells


def main():
    warnings.simplefilter("ignore", jssm.ConvergenceWarning)
    series = load(gaps=False)[1::EVERY]
    print(describe(), f"{len(series)} series", sep="\n", end="\n\n")
    rows = [(name, *row(*models, series)) for name, models in MODELS.items()]
    print_table(["model", "missed", "time a series", "missed by one search", "its time"], rows)


if __name__ == "__main__":
    main()
