"""One factor behind US quarterly growth, and a nowcast of GDP from the series already released.

The data are statsmodels' `macrodata`, from the Federal Reserve Bank of St. Louis.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jssm

levels = sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv", "realdpi"]]
levels.index = pd.period_range("1959Q1", periods=len(levels), freq="Q")
growth = 100 * np.log(levels).diff().iloc[1:]
y = growth - growth.mean()
y.loc[y.index[-1], "realgdp"] = np.nan  # The ragged edge: not yet released.

fit = jssm.fit(jssm.DynamicFactor(1, order=2) + jssm.independent(jssm.Irregular()), y)
peer = sm.tsa.DynamicFactor(y, k_factors=1, factor_order=2).fit(disp=False, maxiter=500)
print(f"log-likelihood {fit.loglik:.4f}; statsmodels reaches {peer.llf:.4f}")

nowcast = fit.signal()["realgdp"].iloc[-1] + growth["realgdp"].mean()
print(f"GDP growth in {y.index[-1]}: nowcast {nowcast:.2f}%, later {growth.iloc[-1, 0]:.2f}%")
