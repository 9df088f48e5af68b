"""Public names."""

from jssm.estimation.variances import fit_variances

__all__: list[str] = ["fit_variances"]
