"""Check a local level model of the Nile, and find its outlier and its break."""

import jssm

fit = jssm.fit(jssm.Level() + jssm.Irregular(), jssm.datasets.nile())
print(fit.summary(lags=9))

auxiliary = fit.auxiliary_residuals()
outlier, shock = auxiliary["irregular"].abs().idxmax(), auxiliary["level"].abs().idxmax()
print(f"\nLargest outlier: {outlier.year}, t = {auxiliary['irregular'][outlier]:.2f}")
print(f"Largest break: {shock.year} to {shock.year + 1}, t = {auxiliary['level'][shock]:.2f}")
