"""Score jssm, statsmodels, ssfortran and a large-kappa start on hard inputs, at default settings.

The reference is the high-precision oracle of the tests. A cell gives the worst of three errors,
each as a multiple of its tolerance: the log-likelihood (1e-7, relative), the smoothed signal (1e-6
of its standard deviation) and the signal's variance (1e-6, relative). Up to 1 is right.
"""

import warnings

import jax
import numpy as np
import ssfortran
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jssm
from benchmarks.report import describe, print_table
from tests.hard_inputs import HARD, UNIDENTIFIED
from tests.oracle import oracle

KAPPA = 1e6  # statsmodels' own default
MATRICES = ("design", "obs_cov", "transition", "state_cov", "selection")


def with_jssm(ssm, y):
    result = jssm.smooth(ssm, y)
    return result.loglik, result.signal_mean, result.signal_cov


def time_last(matrix):
    return np.array(np.moveaxis(matrix, 0, -1) if matrix.ndim == 3 else matrix, order="F")


def signal(ssm, result):
    Z, mean = np.asarray(ssm.design), result.smoothed_state.T[..., None]
    cov = np.moveaxis(result.smoothed_state_cov, -1, 0)
    return (Z @ mean)[..., 0] + ssm.obs_intercept, Z @ cov @ Z.mT


def with_statsmodels(ssm, y, kappa=None):
    (m, r), A = ssm.selection.shape[-2:], np.asarray(ssm.diffuse)
    peer = KalmanSmoother(y.shape[1], m, r)
    peer.bind(np.array(y, order="C"))
    for name in MATRICES:
        peer[name] = time_last(getattr(ssm, name))
    a, P = np.array(ssm.initial_mean), np.array(ssm.initial_cov)
    if kappa:
        peer.initialize_known(a, P + kappa * A @ A.T)
    else:
        peer.initialize(Initialization.from_components(m, a=a, Pstar=P, Pinf=A @ A.T))
    result = peer.smooth()
    # The large-kappa start is told how many directions the data identify.
    correction = oracle(ssm, y, smooth=False).diffuse_rank.sum() * np.log(kappa) / 2 if kappa else 0
    return result.llf_obs.sum() + correction, *signal(ssm, result)


def with_ssfortran(ssm, y):
    peer, A = ssfortran.Representation(y, *ssm.selection.shape[-2:]), np.asarray(ssm.diffuse)
    for name in MATRICES:
        peer[name] = time_last(getattr(ssm, name))
    peer.initialize(ssm.initial_mean, ssm.initial_cov, A @ A.T)
    return peer.loglike(), *signal(ssm, peer.smooth())


CONTENDERS = {
    "jssm": with_jssm,
    "statsmodels": with_statsmodels,
    "ssfortran": with_ssfortran,
    "kappa = 1e6": lambda ssm, y: with_statsmodels(ssm, y, KAPPA),
}


def worst_error(found, truth, y):
    loglik, mean, cov = map(np.asarray, found)
    var, true_var = (np.diagonal(x, axis1=1, axis2=2) for x in (cov, truth.signal_cov))
    identified = np.isfinite(true_var)
    # Where the true variance is zero, the data's variance is the unit.
    unit = np.where(true_var > 1e-30 * np.nanvar(y, axis=0), true_var, np.nanvar(y, axis=0))
    return np.max(
        [
            abs(loglik / truth.loglik - 1) / 1e-7,
            np.max((np.abs(mean - truth.signal_mean) / np.sqrt(unit))[identified]) / 1e-6,
            np.max((np.abs(var - true_var) / unit)[identified]) / 1e-6,
        ]
    )


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(describe("statsmodels", "ssfortran"), end="\n\n")
    rows, right = [], dict.fromkeys(CONTENDERS, 0)
    for name, make in (HARD | UNIDENTIFIED).items():
        ssm, y = make()
        y = np.reshape(y, (len(y), -1))
        truth, row = oracle(ssm, y), [name.replace("_", " ")]
        for label, run in CONTENDERS.items():
            try:
                error = worst_error(run(ssm, y), truth, y)
            except (ssfortran.StateSpaceError, np.linalg.LinAlgError, FloatingPointError):
                row.append("error")
                continue
            right[label] += int(error <= 1)
            row.append("right" if error <= 1 else f"{error:.0e}")
        rows.append(row)
    print_table(["input", *CONTENDERS], [*rows, [f"**right, of {len(rows)}**", *right.values()]])


if __name__ == "__main__":
    main()
