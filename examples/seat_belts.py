"""The effect of Britain's seat belt law on drivers killed or seriously injured."""

import numpy as np

import jssm

data = jssm.datasets.seat_belts()
model = (
    jssm.Level()
    + jssm.Seasonal(12, harmonics=6)
    + jssm.Regression()
    + jssm.Intervention("1983-02", name="law")
    + jssm.Irregular()
)
fit = jssm.fit(model, np.log(data["drivers"]), exog=np.log(data[["petrol_price"]]))

for name, value in fit.params.items():
    print(f"{name:15} {value:.5g}")
print(fit.coefficients().round(5))
