"""One small object of each kind that users store, and everything that can be read from it.

`python -m tests.stored.objects FOLDER` writes each with its readings. The folder `format_1` was
written this way by commit 676bb95, with the lowest versions that it declared, and never changes.
Nor does `format_2`, which holds the same objects, opened and stored again.
"""

import dataclasses
import functools
import pickle
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jssm
from jssm import multiscale

RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2001-01-01", periods=40, freq="MS", name="month")
X = pd.DataFrame({"price": RNG.normal(size=40)}, MONTHS)
Y = (RNG.normal(size=40).cumsum() + 2 * RNG.normal(size=40) + X["price"]).rename("sold")
Z = (RNG.normal(size=40).cumsum() + 2 * RNG.normal(size=40) + 0 * Y).rename("returned")
Y.iloc[7] = np.nan
TIMES = RNG.uniform(0.5, 2, size=40).cumsum()
LEVEL = jssm.Level() + jssm.Irregular()
REGRESSION = jssm.Level() + jssm.Regression() + jssm.Intervention("2002-03") + jssm.Irregular()
FOUR = np.array([1.0, np.nan, 2.0, 4.0])


def local_level(log_var):
    level, noise = (jnp.exp(log_var[name]).reshape(1, 1) for name in ("level", "noise"))
    return jssm.StateSpace(design=[[1]], transition=[[1]], state_cov=level, obs_cov=noise)


def decay(params):
    ssm = jssm.StateSpace(
        design=[[1]], obs_cov=[[0]], transition=[[params["rate"]]], state_cov=[[params["var"]]]
    )
    return jssm.stationary_start(ssm)


def models():
    single = {
        "structural": jssm.Trend(damped=True) + jssm.Seasonal(4) + jssm.Cycle() + jssm.Irregular(),
        "harmonics": jssm.Level(fixed=True) + jssm.Seasonal(7.5, harmonics=2),
        "arima": jssm.ARIMA((1, 1, 1), (0, 1, 1, 4), constant=True),
        "drifting": jssm.Regression(drifting=True) + jssm.Intervention("2002-03", "pulse"),
        "custom": jssm.Level() + jssm.Custom(decay, {"rate": (0, 1), "var": "variance"}),
        "spline": jssm.Spline() + jssm.Irregular(),
    }
    joint = {
        "copies": jssm.common(jssm.Level())
        + jssm.correlated(jssm.Irregular())
        + jssm.independent(jssm.Seasonal(3)),
        "vector": jssm.VARMA((1, 1)) + jssm.DynamicFactor(),
    }
    for model in single.values():
        hash(model), read(model)  # A model pickles what it has cached, too.
    return single | joint


def fits():
    plain = jssm.fit(LEVEL, Y.to_numpy())
    dated = jssm.fit(REGRESSION, Y[:30], exog=X)
    start = {"level": 0.0, "noise": 0.0}
    function = jssm.fit(local_level, Y[:30], start=start)
    timed = jssm.fit(
        jssm.Level(continuous=True) + jssm.Irregular(), Y.to_numpy()[:30], times=TIMES[:30]
    )
    both = pd.concat([Y, Z], axis=1)
    many = jssm.fit_many(LEVEL, {"y": Y, "text": ["a", "b"], "z": Z, "short": Y[:1]})
    shared = jssm.fit_many(LEVEL, both, shared=["irregular.var"])
    updated = dated.update(Y[30:33], exog=X).update(Y[33:36], exog=X)
    return {
        "plain": plain,
        "dated": dated,
        "updated": updated,
        "fixed": jssm.fit(LEVEL, Y.to_period("M"), fixed={"level.var": 0.5}),
        "by_em": jssm.fit_variances(LEVEL, Y),
        "degenerate": jssm.fit(LEVEL, np.ones(9)),
        "function": function,
        "function_updated": function.update(Y[30:]),
        "timed_updated": timed.update(Y.to_numpy()[30:], times=TIMES[30:]),
        "joint": jssm.fit(jssm.independent(jssm.Level()) + jssm.correlated(jssm.Irregular()), both),
        "many": many,
        "some": many[2:],
        "many_functions": jssm.fit_many(local_level, both, start=start),
        "shared": shared,
        "shared_slice": shared[:1],
        "shared_member": shared[1],
        "forecast": plain.forecast(3),
        "forecast_updated": updated.forecast(2, exog=X),
        "forecast_many": many.forecast(2),
        "summary": plain.summary(),
        "bound": jssm.bind(REGRESSION, Y, exog=X),
    }


def systems():
    ssm = jssm.StateSpace(design=[[1]], obs_cov=[[2]], transition=[[1]], state_cov=[[1]])
    wide = (jssm.Level() + jssm.Seasonal(24)).state_space({"level.var": 1, "seasonal.var": 1})
    coloured = jssm.Coloured(ssm, noise_transition=[[0.5]])
    return {
        "ssm": ssm,
        "coloured": coloured,
        "score": jssm.score(ssm, FOUR),
        "plan": (ssm, FOUR, jssm.plan(ssm, FOUR)),
        "sparse_plan": (wide, Z.to_numpy(), jssm.plan(wide, Z.to_numpy())),
        "filtered": jssm.filter(ssm, FOUR),
        "smoothed": jssm.smooth(ssm, FOUR),
        "coloured_smoothed": jssm.smooth(coloured, FOUR),
        "initial": jssm.initial_estimate(ssm, FOUR),
        "concentrated": jssm.concentrated_loglik(ssm, FOUR),
        "draws": jssm.simulate(jax.random.key(0), ssm, 3),
        "by_em": jssm.fit_em(ssm, Z.to_numpy()),
        "collapsed": jssm.Collapsed(2),
        "codes": [jssm.Status.IMPOSSIBLE, jssm.Route.AUGMENTED, jssm.FitStatus.STALLED],
        "warning": jssm.ConvergenceWarning("stalled"),
        "public": [
            getattr(module, name)
            for module in (jssm, multiscale, jssm.datasets)
            for name in module.__all__
            if name not in ("datasets", "multiscale")
        ],
    }


def trees():
    tree = multiscale.Tree.regular([2, 2], scale_vars=[1.0, 0.5], obs_var=1.0)
    graph = multiscale.Graph.regular(
        [2, 2], scale_vars=[1.0, 0.5], obs_var=1.0, scale_transitions=[0.3, None]
    )
    read(tree), read(graph)
    return {
        "tree": tree,
        "graph": graph,
        "estimates": multiscale.smooth(tree, FOUR),
        "fitted": multiscale.fit(tree, Z.to_numpy(), leaf=np.arange(40) // 10),
        "summary": multiscale.summarise(Z.to_numpy(), [20, 5], times=np.arange(40.0)),
    }


def used():
    """Objects that have been read, and so hold what they had worked out."""
    shared = jssm.fit_many(LEVEL, pd.concat([Y, Z], axis=1), shared=["irregular.var"])
    read(shared)
    return {"shared": shared, "member": shared[0], "forecast": shared[0].forecast(2)}


KINDS = {"models": models, "fits": fits, "systems": systems, "trees": trees, "used": used}


@functools.singledispatch
def read(value):
    """What a user can get from an object, as dicts, lists, text and NumPy arrays."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        if "title" in names:
            return repr(value)
        if not names:  # from jssm.bind
            ssm = value.state_space(dict.fromkeys(value.param_names, 0.5))
            return read([value.y, value.index, value.state_names, ssm])
        return read({name: getattr(value, name) for name in names})
    if isinstance(value, pd.Series | pd.DataFrame):
        labels = [[str(label) for label in axis] for axis in value.axes]
        return [labels, read(value.to_numpy())]
    if isinstance(value, np.ndarray | jax.Array | pd.Index):
        numbers = np.asarray(value).dtype.kind in "biuf"
        return np.array(value) if numbers else read(list(value))
    if isinstance(value, dict):
        return {key: read(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        if any(isinstance(item, jssm.Plan) for item in value):
            ssm, y, plan = value
            return read([plan.diffuse_rank, jssm.loglik(ssm, y, plan=plan)])
        return [read(item) for item in value]
    if callable(value):
        return value.__name__
    return np.array(value, float) if isinstance(value, int | float | np.number) else str(value)


@read.register
def _(model: jssm.Model):
    text = repr(model)
    y = pd.concat([Y, Z], axis=1) if "orrelated" in text or "VARMA" in text else Y
    bound = jssm.bind(model, y, exog=X if "Regression" in text else None)
    params = {
        name: 4.0 if "period" in name or "var[" in name else 0.3 for name in bound.param_names
    }
    return [text, read(bound.param_names), read(bound.state_space(params))]


@read.register
def _(fit: jssm.Fit):
    names = ["params", "loglik", "status", "message", "steps", "method"]
    if np.isnan(fit.loglik):
        return read([getattr(fit, name) for name in names])
    names += ["state_space", "nobs", "aic", "bic", "at_boundary", "unidentified"]
    text = repr(fit.model)
    ahead = {"times": [99.0, 100.0]} if "continuous" in text else {}
    ahead |= {"exog": np.ones((2, 1))} if "Regression" in text else {}
    new = np.ones((2, 2) if "orrelated" in text else 2)
    return read(
        [
            [getattr(fit, name) for name in names],
            [fit.std_errors(), fit.param_cov(), fit.coefficients()],
            [fit.components(), fit.states("sd"), fit.residuals()],
            [fit.forecast(2, **ahead), fit.update(new, **ahead).loglik],
        ]
    )


@read.register
def _(fits: jssm.Fits):
    tables = fits.labels, fits.params, fits.status, fits.aic, fits.to_frame(), fits.std_errors()
    return read([tables, fits.forecast(2).to_frame(), list(fits)])


@read.register
def _(forecast: jssm.Forecast):
    batch = np.ndim(forecast.mean) == 2 and "short" in forecast.mean
    paths = None if batch or np.ndim(forecast.mean) == 2 else forecast.sample(2, seed=1).shape
    return read([forecast.to_frame(), paths])


@read.register
def _(model: multiscale.Tree | multiscale.Graph):
    z = np.resize(FOUR, model.sizes[-1])
    return read([repr(model), model.intervals, multiscale.smooth(model, z)])


if __name__ == "__main__":
    from tests.stored import objects  # so that the functions above are stored under that name

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for kind, make in objects.KINDS.items():
        stored = pickle.dumps(make())
        Path(sys.argv[1], f"{kind}.pickle").write_bytes(stored)
        readings = pickle.dumps(objects.read(pickle.loads(stored)))
        Path(sys.argv[1], f"{kind}.readings.pickle").write_bytes(readings)
