"""Fit the airline model to log air passengers, and forecast a year."""

import numpy as np

import jssm

y = np.log(jssm.datasets.air_passengers())
fit = jssm.fit(jssm.ARIMA((0, 1, 1), seasonal=(0, 1, 1, 12)), y)

print(f"{fit.status}, log-likelihood {fit.loglik:.4f}")
for name, value in fit.params.items():
    print(f"{name:20} {value:9.6f}")

forecast = fit.forecast(12)
print("\nmonths ahead      mean       sd")
for h, (mean, sd) in enumerate(zip(forecast.mean, forecast.sd, strict=True), start=1):
    print(f"{h:12} {mean:9.5f} {sd:8.5f}")
