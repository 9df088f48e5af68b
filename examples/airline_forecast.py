"""Summarise the airline model and forecast it. Give a file name to save the picture there."""

import sys

import numpy as np

import jssm

y = np.log(jssm.datasets.air_passengers()).rename("log passengers")
fit = jssm.fit(jssm.ARIMA((0, 1, 1), seasonal=(0, 1, 1, 12)), y)
print(fit.summary(lags=24), end="\n\n")

forecast = fit.forecast(36)
print(forecast.to_frame().iloc[[0, 11]].round(5))

total = np.exp(forecast.sample(2000).loc["1961"]).sum()
lower, upper = total.quantile([0.05, 0.95])
print(f"\nThousands of passengers in 1961: {lower:.0f} to {upper:.0f}, with probability 0.9")

if len(sys.argv) > 1:
    forecast.plot(past=84).savefig(sys.argv[1], dpi=90)
