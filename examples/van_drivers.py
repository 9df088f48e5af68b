"""Estimate what the seat belt law did to deaths of van drivers, a few in each month."""

import numpy as np

import jssm

deaths = jssm.datasets.seat_belts()["van_killed"]
law = jssm.Intervention("1983-02", name="law")
fit = jssm.fit(jssm.Level() + jssm.Seasonal(12, fixed=True) + law + jssm.Poisson(), deaths)
print(fit.summary())

effect, error = fit.coefficients().loc["law"]
change, lower, upper = np.expm1(effect + np.array([0, -1.96, 1.96]) * error)
print(f"\nThe law changed deaths by {change:.0%} (95% interval {lower:.0%} to {upper:.0%}).")

forecast = fit.forecast(12)
print(forecast.to_frame(0.9).round(2))
low, high = forecast.sample(4000).sum().quantile([0.05, 0.95])
print(f"With 90% probability, 1985 has from {low:.0f} to {high:.0f} deaths.")
