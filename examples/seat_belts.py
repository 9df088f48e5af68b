"""Estimate what the seat belt law of February 1983 did to drivers' casualties in Great Britain."""

import numpy as np

import jssm

data = jssm.datasets.seat_belts()
exog = data[["law"]].assign(log_petrol_price=np.log(data["petrol_price"]))
model = jssm.Level() + jssm.Seasonal(12, harmonics=6) + jssm.Regression() + jssm.Irregular()
fit = jssm.fit(model, np.log(data["drivers"]), exog=exog)
for name, value in fit.params.items():
    print(f"{name:14} {value:.5g}")
print(fit.coefficients().round(5))

effect, error = fit.coefficients().loc["law"]
change, lower, upper = np.expm1(effect + np.array([0, -1.96, 1.96]) * error)
print(f"\nThe law changed casualties by {change:.0%} (95% interval {lower:.0%} to {upper:.0%}).")
