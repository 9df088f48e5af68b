"""A new process that imports a library and fits the airline model, from start to exit."""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import jssm

SCRIPTS = {
    "jssm": "import jssm; jssm.fit(jssm.ARIMA((0, 1, 1), seasonal=(0, 1, 1, 12)), y)",
    "statsmodels": (
        "from statsmodels.tsa.statespace.sarimax import SARIMAX;"
        "SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)).fit(disp=False)"
    ),
}


def seconds(rounds=3):
    """Each library's median."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "y.npy"
        np.save(path, np.log(jssm.datasets.air_passengers().to_numpy()))

        def once(script):
            script = f"import numpy, sys; y = numpy.load(sys.argv[1]); {script}"
            began = time.perf_counter()
            subprocess.run([sys.executable, "-c", script, path], check=True)
            return time.perf_counter() - began

        times = [[once(script) for script in SCRIPTS.values()] for _ in range(rounds)]
    return dict(zip(SCRIPTS, np.median(times, axis=0), strict=True))
