"""An ARIMA(1, 1, 1) for the number of users on a server, minute by minute."""

import jssm

fit = jssm.fit(jssm.ARIMA((1, 1, 1)), jssm.datasets.internet_users())

print(f"{fit.status}, log-likelihood {fit.loglik:.4f}")
for name, value in fit.params.items():
    print(f"{name:10} {value:7.4f}")
