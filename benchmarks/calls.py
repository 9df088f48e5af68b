"""Single warm calls, each beside the peers that can do the same job.

A job is a dictionary of calls by library. Each returns the log-likelihood first, and those of the
exact peers must agree with jssm's. dynamax has no diffuse start and gets a variance of 1e6, so its
value is compared only where the start is known. ssfortran does not expose its score, so its
gradient is by central differences.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import ssfortran as ss
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, lgssm_smoother, make_lgssm_params
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jssm

VARIANCES = np.array([1.3e-4, 7e-4, 1e-6, 6e-5])  # irregular, level, slope, seasonal


def air():
    return np.log(jssm.datasets.air_passengers().to_numpy())


def structural(period=12):
    """The basic structural model as a user's own function of its variances."""
    model = jssm.Trend() + jssm.Seasonal(period) + jssm.Irregular()
    ssm = model.state_space(dict.fromkeys(model.param_names, 1.0))
    return lambda v: ssm.replace(obs_cov=v[:1, None], state_cov=v[1:, None] * np.eye(3))


def peers_structural(y, period=12):
    fortran = ss.StructuralModel(y, [ss.Irregular(), ss.Trend(), ss.Seasonal(period)])
    cython = UnobservedComponents(y, "lltrend", seasonal=period, use_exact_diffuse=True)
    cython.loglikelihood_burn = 0
    return fortran, cython


def for_dynamax(ssm):
    R, A = ssm.selection, ssm.diffuse
    start = ssm.initial_mean, ssm.initial_cov + 1e6 * A @ A.T
    fields = *start, ssm.transition, R @ ssm.state_cov @ R.T, ssm.design, ssm.obs_cov
    return make_lgssm_params(*map(jnp.asarray, fields))


def dynamax_loglik(build):
    return lambda v, y: lgssm_filter(for_dynamax(build(v)), y.reshape(len(y), -1)).marginal_loglik


def jssm_loglik(build, params, y, method="auto"):
    plan = jssm.plan(build(params), y)
    return lambda params, y: jssm.loglik(build(params), y, plan=plan, method=method)


def jitted(function, *args):
    function, args = jax.jit(function), jax.device_put(args)
    return lambda: function(*args)


def central_differences(function, x):
    steps = np.diag(1e-5 * x)
    return function(x), [(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps]


def loglik(y=None, period=12, method="auto"):
    y, build = air() if y is None else y, structural(period)
    fortran, cython = peers_structural(y, period)
    system = fortran.representation(VARIANCES)
    calls = {
        "jssm": jitted(jssm_loglik(build, VARIANCES, y, method), VARIANCES, y),
        "ssfortran": system.loglike,
        "statsmodels": lambda: cython.loglike(VARIANCES),
    }
    if not np.isnan(y).any():
        calls["dynamax"] = jitted(dynamax_loglik(build), VARIANCES, y)
    return calls


def value_and_gradient(method="auto"):
    y, build = air(), structural()
    fortran, cython = peers_structural(y)
    return {
        "jssm": jitted(jax.value_and_grad(jssm_loglik(build, VARIANCES, y, method)), VARIANCES, y),
        "ssfortran": lambda: central_differences(fortran.loglike, VARIANCES),
        "statsmodels": lambda: (cython.loglike(VARIANCES), cython.score(VARIANCES)),
        "dynamax": jitted(jax.value_and_grad(dynamax_loglik(build)), VARIANCES, y),
    }


def one_fit():
    y, model = air(), jssm.Trend() + jssm.Seasonal(12) + jssm.Irregular()
    fortran, cython = peers_structural(y)

    def statsmodels():
        with warnings.catch_warnings(action="ignore"):
            return cython.loglike(cython.fit(disp=False, return_params=True))

    return {
        "jssm": lambda: jssm.fit(model, y).loglik,
        "ssfortran": lambda: fortran.fit(compute_cov=False).llf,
        "statsmodels": statsmodels,
    }


def smooth(method="auto"):
    y, build = air(), structural()
    plan = jssm.plan(build(VARIANCES), y)
    fortran, cython = peers_structural(y)
    system = fortran.representation(VARIANCES)
    cython.update(VARIANCES)
    value = system.loglike()

    def ours(v, y):
        result = jssm.smooth(build(v), y, plan=plan, method=method)
        return result.loglik, result

    def dynamax(v, y):
        return lgssm_smoother(for_dynamax(build(v)), y[:, None])

    return {
        "jssm": jitted(ours, VARIANCES, y),
        "ssfortran": lambda: (value, system.smooth()),
        "statsmodels": lambda: cython.ssm.smooth().llf_obs.sum(),
        "dynamax": jitted(dynamax, VARIANCES, y),
    }


def long_level():
    rng, v = np.random.default_rng(0), np.array([1.0, 0.1])
    y = rng.normal(0, np.sqrt(v[1]), 10**6).cumsum() + rng.normal(size=10**6)

    def build(v):
        one = np.ones((1, 1))
        return jssm.StateSpace(design=one, obs_cov=v[0] * one, transition=one, state_cov=v[1] * one)

    cython = UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    cython.loglikelihood_burn = 0
    return {
        "jssm": jitted(jssm_loglik(build, v, y), v, y),
        "ssfortran": ss.StructuralModel(y, [ss.Irregular(), ss.Level()]).representation(v).loglike,
        "statsmodels": lambda: cython.loglike(v),
        "dynamax": jitted(dynamax_loglik(build), v, y),
    }


def factor_model():
    """The gradient is for the loadings, the variances and the transition.

    Forward differences of a peer's likelihood would take one call for each of those 266 numbers.
    The peers make just that many calls, which flatters them.
    """
    rng, eye = np.random.default_rng(0), np.eye(4)
    params = rng.normal(size=(50, 4)), rng.uniform(0.5, 2, 50), np.diag([0.9, 0.7, 0.5, 0.3])

    def build(params):
        Z, h, T = params
        H = h[:, None] * np.eye(50)
        return jssm.StateSpace(design=Z, obs_cov=H, transition=T, state_cov=eye, initial_cov=eye)

    ssm = build(params)
    y = np.asarray(jssm.simulate(jax.random.key(0), ssm, 500).y)
    cython = MLEModel(y, k_states=4).ssm
    for name in ("design", "obs_cov", "transition", "selection", "state_cov"):
        cython[name] = getattr(ssm, name)
    cython.initialize_known(np.zeros(4), eye)
    cython.filter_collapsed = True

    def diagonal(params, y):  # dynamax has a cheaper step for variances given as a vector.
        Z, h, T = params
        system = make_lgssm_params(jnp.zeros(4), jnp.eye(4), T, jnp.eye(4), Z, h)
        return lgssm_filter(system, y).marginal_loglik

    return {
        "jssm": jitted(jax.value_and_grad(jssm_loglik(build, params, y)), params, y),
        "statsmodels": lambda: np.mean([cython.loglike() for _ in range(267)]),
        "dynamax": jitted(jax.value_and_grad(dynamax_loglik(build)), params, y),
        "dynamax, diagonal": jitted(jax.value_and_grad(diagonal), params, y),
    }


def batch(shared):
    rng, y, build = np.random.default_rng(0), air(), structural()
    series = y + rng.normal(0, 0.02, (1000, len(y)))
    v = VARIANCES if shared else VARIANCES * rng.uniform(0.5, 2, (1000, 4))

    def mapped(loglik):
        return jitted(jax.vmap(jax.value_and_grad(loglik), (None if shared else 0, 0)), v, series)

    return {
        "jssm": mapped(jssm_loglik(build, VARIANCES, y)),
        "dynamax": mapped(dynamax_loglik(build)),
    }


def weekly():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.03, 520).cumsum() + np.tile(rng.normal(0, 0.1, 52), 10)
    return loglik(np.where(np.arange(520) % 100 == 99, np.nan, y), period=52)


# For each job: the work, the speed-up aimed at, and what makes its calls.
JOBS = {
    "loglik": ("one log-likelihood, 13 states, n = 144", 4, loglik),
    "gradient": ("its value and gradient", 20, value_and_gradient),
    "fit": ("one `fit` of that model", 5, one_fit),
    "smooth": ("`smooth` of that model, with covariances", 3, smooth),
    "level": ("log-likelihood of a local level, n = 1,000,000", 5, long_level),
    "factors": ("value and gradient, 50 series, 4 factors, n = 500", 10, factor_model),
    "vmap": ("`vmap` of value and gradient, 1,000 systems", 5, lambda: batch(shared=False)),
    "shared": ("the same with one shared system", 5, lambda: batch(shared=True)),
    "sparse": ("log-likelihood with gaps, 53 states, n = 520", None, weekly),
}


# The route that "auto" takes, asked for by name so that the program holds no fallback.
NAMED = {"loglik": "rank_one", "gradient": "rank_one", "smooth": "exact"}


def check(key, calls):
    """Raise unless the libraries that should agree with jssm do."""
    values = {name: np.sum(jax.tree.leaves(call())[0]) for name, call in calls.items()}
    for name, value in values.items():
        if key == "fit":
            assert values["jssm"] > value - 0.01, values
        elif key == "factors" or not name.startswith("dynamax"):
            assert abs(value / values["jssm"] - 1) < 1e-7, values
