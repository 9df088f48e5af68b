"""A sitting: a new process, timed from its start to its exit.

It imports a library, fits a structural model to the log airline passengers and reads its summary,
components and forecast. Then it fits five seasonal ARIMA orders, and reads the summary and forecast
of the best by AIC. statsmodels runs at its defaults.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

ORDERS = [
    ((0, 1, 1), (0, 1, 1, 12)),
    ((1, 1, 0), (0, 1, 1, 12)),
    ((1, 1, 1), (0, 1, 1, 12)),
    ((2, 1, 0), (1, 1, 0, 12)),
    ((2, 1, 2), (1, 1, 1, 12)),
]


def passengers():
    import numpy as np
    import pandas as pd

    path = Path(__file__).parents[1] / "jssm/datasets/air_passengers.csv"
    return np.log(pd.read_csv(path, index_col=0, parse_dates=True).iloc[:, 0].asfreq("MS"))


def with_jssm():
    import jssm

    y = passengers()
    fit = jssm.fit(jssm.Trend() + jssm.Seasonal(12) + jssm.Irregular(), y)
    str(fit.summary()), fit.components(), fit.forecast(12).to_frame()
    best = min((jssm.fit(jssm.ARIMA(*orders), y) for orders in ORDERS), key=lambda fit: fit.aic)
    str(best.summary()), best.forecast(12).to_frame()


def with_statsmodels():
    from statsmodels.tsa.statespace.sarimax import SARIMAX
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y = passengers()
    warnings.simplefilter("ignore")
    fit = UnobservedComponents(y, "lltrend", seasonal=12).fit(disp=False)
    str(fit.summary()), fit.level, fit.seasonal, fit.get_forecast(12).summary_frame()
    fits = (SARIMAX(y, order=a, seasonal_order=b).fit(disp=False) for a, b in ORDERS)
    best = min(fits, key=lambda fit: fit.aic)
    str(best.summary()), best.get_forecast(12).summary_frame()


def first_calls():
    """Print the seconds of each first view, each on a new fit, and what further models compile."""
    import jax

    import jssm

    y, model = passengers(), jssm.Trend() + jssm.Seasonal(12) + jssm.Irregular()
    views = {
        "summary": lambda fit: str(fit.summary()),
        "components": lambda fit: fit.components(),
        "forecast": lambda fit: fit.forecast(12),
        "update": lambda fit: fit.update(y[-1:]),
        "aic": lambda fit: fit.aic,
    }
    seconds = {}
    for name, view in views.items():
        fit, began = jssm.fit(model, y[:-1]), time.perf_counter()
        view(fit)
        seconds[name] = time.perf_counter() - began

    jssm.fit(jssm.ARIMA(*ORDERS[0]) + jssm.Intervention("1955-01"), y)
    others = [(jssm.ARIMA(*orders), y) for orders in ORDERS]
    others += [(model, y[:n]) for n in (40, 77, 130)]
    others += [(model + jssm.Intervention(date), y) for date in ("1951-03", "1958-09")]
    compiled = set()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: event.endswith("backend_compile_duration") and compiled.add(turn)
    )
    for turn in range(len(others)):
        jssm.fit(*others[turn]).forecast(12)
    print(json.dumps({"views": seconds, "compiled": len(compiled), "models": len(others)}))


def in_new_process(name, folder):
    """The seconds that a function of this module takes in a new process, and what it prints."""
    script, began = f"from benchmarks.sitting import {name}; {name}()", time.perf_counter()
    env = os.environ | {"JSSM_CACHE": "1", "JSSM_CACHE_DIR": folder}
    out = subprocess.run(
        [sys.executable, "-c", script], env=env, check=True, stdout=subprocess.PIPE
    )
    return time.perf_counter() - began, out.stdout


def measure(rounds=3):
    """The median seconds of a first sitting, of the next and of statsmodels', and `first_calls`."""
    times = []
    for _ in range(rounds):
        with TemporaryDirectory() as folder:
            names = "with_jssm", "with_jssm", "with_statsmodels"
            times.append([in_new_process(name, folder)[0] for name in names])
    with TemporaryDirectory() as folder:
        details = json.loads(in_new_process("first_calls", folder)[1])
    return *(sorted(each)[rounds // 2] for each in zip(*times, strict=True)), details
