"""One predictive distribution from those of several members."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

ByMember = Float[np.ndarray, "members steps series"]
Combined = Float[np.ndarray, "steps series"]
_TRIMMED = 0.25  # of the weight, at each end
# Weights go with a power of the one-step error. Few observations can hardly tell members apart, so
# the power grows with their number. It starts at 2 where some members may lack a needed seasonal.
_EQUAL_UP_TO, _PER_POWER, _HIGHEST_POWER, _SEASONAL_POWER = 40, 4, 8, 2


def weights_from(
    errors: Float[np.ndarray, " members"], count: int, seasonal: bool
) -> Float[np.ndarray, " members"]:
    """Weights from the one-step standard deviations on `count` observations. Infinite is none."""
    if (least := errors.min(initial=np.inf)) in (0, np.inf):  # Exact members take all.
        return (errors == 0) * 1.0
    power = min(
        max((count - _EQUAL_UP_TO) / _PER_POWER, _SEASONAL_POWER * seasonal), _HIGHEST_POWER
    )
    return np.where(np.isfinite(errors), (least / errors) ** power, 0)


def _total(weights: ByMember, values: ByMember) -> Combined:
    """The weighted sum, in which a member of no weight may have any value. NaN if all have none."""
    total = np.sum(weights * np.where(weights > 0, values, 0), axis=0)
    return np.where(weights.any(axis=0), total, np.nan)


class Combination(NamedTuple):
    """Members that are each normal, on the scale of y or of its log.

    Each quantile is the weighted mean of the middle half of the members' quantiles. Its distance
    from the centre then grows with the members' disagreement, as variances add.
    """

    mean: ByMember  # NaN where a member has no forecast
    sd: ByMember
    log: Bool[np.ndarray, "members series"]
    weight: Float[np.ndarray, "members series"]  # before trimming, to any scale
    floor: Float[np.ndarray, " series"]  # 0 for a series that is never negative, else -inf

    def of_members(self, deviations: float | Combined) -> ByMember:
        """Each member's quantile in the units of y, so many standard deviations above its mean."""
        z = self.mean + np.where(deviations == 0, 0, self.sd) * deviations
        with np.errstate(over="ignore"):
            return np.maximum(np.where(self.log[:, None], np.exp(z), z), self.floor)

    def _untrimmed(self) -> ByMember:
        weight = np.where(np.isnan(self.mean), 0, self.weight[:, None])
        total = weight.sum(axis=0)
        return weight / np.where(total > 0, total, 1)

    def shares(self, values: ByMember) -> ByMember:
        """The weight of each value in the mean of the middle half."""
        order = np.argsort(values, axis=0, kind="stable")
        weight = np.take_along_axis(self._untrimmed(), order, axis=0)
        edges = np.clip(np.cumsum(weight, axis=0), _TRIMMED, 1 - _TRIMMED)
        shares = np.diff(edges, axis=0, prepend=_TRIMMED) / (1 - 2 * _TRIMMED)
        shares = np.where(shares > 1e-12, shares, 0)  # Rounding must not let an extreme value in.
        return np.take_along_axis(shares, np.argsort(order, axis=0), axis=0)

    def at(self, deviations: float | Combined) -> Combined:
        """The quantile whose probability is that of a standard normal below this point."""
        medians = self.of_members(0.0)
        centre = _total(self.shares(medians), medians)
        if not np.any(deviations):
            return centre
        values, weight = self.of_members(deviations), self._untrimmed()
        apart = np.sqrt(weight) * np.where(weight > 0, medians - centre, 0)
        spread = deviations * np.hypot.reduce(apart, axis=0)
        distance = np.hypot(_total(self.shares(values), values) - centre, spread)
        return np.maximum(centre + np.sign(deviations) * distance, self.floor)
