"""A cubic spline through unequally spaced and tied times, with its smoothness estimated."""

import numpy as np
from scipy.interpolate import make_smoothing_spline

import jssm

crash = jssm.datasets.motorcycle()
fit = jssm.fit(jssm.Spline() + jssm.Irregular(), crash)
penalty = fit.params["irregular.var"] / fit.params["spline.var"]
curve = fit.signal()
print(f"penalty {penalty:.3f}; lowest point {curve.min():.1f} g at {curve.idxmin()} ms")

# SciPy needs distinct times, so it gets the mean at each, weighted by the count.
ties = crash.groupby(level=0)
peer = make_smoothing_spline(ties.mean().index, ties.mean(), w=ties.size(), lam=penalty)
print(f"largest difference from SciPy: {np.abs(curve - peer(crash.index)).max():.1e} g")
