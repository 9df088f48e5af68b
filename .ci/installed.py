"""Check an installed jssm that has none of its extras. Run it with `python -I`."""

import sys
from pathlib import Path

import jssm

package = Path(jssm.__file__).parent
assert package.is_relative_to(sys.prefix), f"jssm is imported from {package}"
assert (package / "py.typed").exists()
assert all(len(getattr(jssm.datasets, name)()) for name in jssm.datasets.__all__)

fit = jssm.fit(jssm.Level() + jssm.Irregular(), jssm.datasets.nile())
assert fit.converged
assert abs(fit.params["irregular.var"] - 15099) < 1  # Durbin and Koopman, section 2.10.3
print(fit.summary())

try:
    fit.forecast(1).plot()
except ImportError as error:
    assert "jssm[plot]" in str(error)
else:
    raise AssertionError("matplotlib came with the declared dependencies")
