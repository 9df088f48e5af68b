"""Time the routes on the models of Durbin and Koopman's Table 5.1, and measure float32.

Each time is that of warm, jitted calls of `jssm.loglik` with a plan, on 144 steps in float64.
statsmodels' exact diffuse log-likelihood of the same model is timed in the same run.
"""

import functools

import jax
import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jssm
from benchmarks.report import best_seconds, describe, print_table

METHODS = ("exact", "multivariate", "square_root", "augmented", "auto")
MODELS = {
    "local level": (jssm.Level(), {"level": "llevel"}),
    "local linear trend": (jssm.Trend(), {"level": "lltrend"}),
    "basic seasonal, s = 4": (jssm.Trend() + jssm.Seasonal(4), {"level": "lltrend", "seasonal": 4}),
    "basic seasonal, s = 12": (
        jssm.Trend() + jssm.Seasonal(12),
        {"level": "lltrend", "seasonal": 12},
    ),
}


def timings():
    y = np.log(jssm.datasets.air_passengers().to_numpy())
    for name, (model, options) in MODELS.items():
        model = model + jssm.Irregular()
        ssm = model.state_space(dict.fromkeys(model.param_names, 1e-3))
        peer = UnobservedComponents(y, use_exact_diffuse=True, **options)
        calls = [functools.partial(peer.loglike, np.full(peer.k_params, 1e-3))]
        for method in METHODS:
            loglik = jax.jit(functools.partial(jssm.loglik, plan=jssm.plan(ssm, y), method=method))
            calls.append(functools.partial(loglik, *jax.device_put((ssm, y))))
        times = best_seconds(calls)
        yield name, *(f"{seconds * 1e6:.0f} us ({seconds / times[0]:.1f})" for seconds in times)


def single_precision():
    """A smooth trend, on the same float32 data in both precisions."""
    trend = jssm.StateSpace(
        design=[[1, 0]],
        transition=[[1, 1], [0, 1]],
        obs_cov=[[1e-4]],
        state_cov=np.diag([1e-6, 1e-10]),
    )
    y = np.asarray(jssm.simulate(jax.random.key(0), trend, 5000).y, np.float32)
    narrow = jax.tree.map(lambda field: field.astype(np.float32), trend)
    truth = jssm.smooth(trend, y.astype(float))
    var = np.diagonal(truth.state_cov, axis1=1, axis2=2)
    for method in ("square_root", "augmented"):
        found = jssm.smooth(narrow, y, method=method)
        cov = np.asarray(found.state_cov, float)
        errors = [
            abs(found.loglik / truth.loglik - 1),
            np.max(np.abs(found.state_mean - truth.state_mean) / np.sqrt(var)),
            np.max(np.abs(np.diagonal(cov, axis1=1, axis2=2) / var - 1)),
        ]
        yield method, *(f"{e:.0e}" for e in errors), bool(np.linalg.eigvalsh(cov).min() > 0)


def main():
    jax.config.update("jax_enable_x64", True)
    print(describe("statsmodels"), end="\n\n")
    print_table(["model", "statsmodels", *METHODS], list(timings()))
    header = ["route", "log-likelihood", "means, in sd", "variances", "all positive definite"]
    print_table(header, list(single_precision()))


if __name__ == "__main__":
    main()
