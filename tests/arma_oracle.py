"""The likelihood of an ARMA model with an unknown mean in 80 digits, from its parameters alone.

Next to a unit root the system's own initial covariance has lost digits, so `oracle` will not do.
"""

import math
from decimal import Decimal, localcontext

import numpy as np


def _polynomial(params, kind, sign, period):
    product = np.array([Decimal(1)])
    for prefix, step in ((f"arima.{kind}", 1), (f"arima.seasonal_{kind}", period)):
        factor = [Decimal(1)]
        for value in (value for name, value in params.items() if name.startswith(prefix)):
            factor += [Decimal(0)] * (step - 1) + [sign * Decimal(value)]
        product = np.convolve(product, np.array(factor))
    return product


def _autocovariances(ar, count):
    """Those of the pure autoregression with unit shocks, by Levinson's recursion run backwards."""
    orders, var = [-ar[1:]], Decimal(1)
    while len(phi := orders[-1]):
        var /= 1 - phi[-1] ** 2
        orders.append((phi[:-1] + phi[-1] * phi[:-1][::-1]) / (1 - phi[-1] ** 2))
    acov = [var]
    for lag in range(1, count):
        phi = orders[max(len(orders) - 1 - lag, 0)]
        acov.append(sum((c * a for c, a in zip(phi, acov[::-1], strict=False)), Decimal(0)))
    return acov


def arma_loglik(params, y, period=1):
    with localcontext(prec=80):
        ar, ma = _polynomial(params, "ar", -1, period), _polynomial(params, "ma", 1, period)
        n, q = len(y), len(ma) - 1
        pure = _autocovariances(ar, n + q)
        both = np.array(pure[q:0:-1] + pure)
        acov = Decimal(params["arima.var"]) * np.convolve(both, np.convolve(ma, ma[::-1]), "valid")
        data = np.array([[Decimal(1), Decimal(value)] for value in y])
        phi, F, logdet, products = np.array([], object), acov[0], 0, 0
        for t in range(n):
            e = data[t] - (phi @ data[:t][::-1] if t else 0)
            logdet, products = logdet + F.ln(), products + np.outer(e, e) / F
            if t + 1 < n:
                last = (acov[t + 1] - (phi @ acov[t:0:-1] if t else 0)) / F
                phi, F = np.append(phi - last * phi[::-1], last), F * (1 - last**2)
        (ones, cross), (_, squares) = products
        return (
            -(n * math.log(2 * math.pi) + float(logdet + ones.ln() + squares - cross**2 / ones)) / 2
        )
