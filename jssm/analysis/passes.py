"""Passes over concrete data: in float64, to NumPy, with one program for many series.

`jssm.filter` compiles for each length and each diffuse phase. Here a series is padded to a round
length and runs without a plan, and the augmented route is compiled only if some series needs it.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from jssm.base.runtime import library_settings
from jssm.kalman.attempts import attempt
from jssm.kalman.forward import Forward
from jssm.kalman.health import Answer, Doubts, Outcome
from jssm.kalman.routes import raise_on_failure
from jssm.kalman.status import Route, Status
from jssm.system.checks import varies
from jssm.system.data import Data, prepare
from jssm.system.statespace import StateSpace, unchecked

_MOST_PADDED_ENTRIES = 2**22  # Of n m^2. Beyond it a pass costs more than compiling one.


def round_length(n: int) -> int:
    """The length whose program serves n steps: 16, a multiple of 128, or at most a quarter more."""
    block = 16 if n <= 16 else max(128, 2 ** (n.bit_length() - 3))
    return n + -n % block


def pad_steps(value: np.ndarray, length: int, fill: Any) -> np.ndarray:
    """The array with `fill` appended along time up to the given length."""
    return np.concatenate([value, np.broadcast_to(fill, (length - len(value), *value.shape[1:]))])


def over_time(ssm: StateSpace, name: str, n: int) -> np.ndarray:
    """A field with a time axis, whether or not it varies."""
    value = np.asarray(getattr(ssm, name))
    return value if varies(name, value) else np.broadcast_to(value, (n, *value.shape))


def _padded(ssm: StateSpace, data: Data) -> tuple[StateSpace, Data]:
    """Append steps at which nothing is observed and the state stands still."""
    n, m = len(data.values), len(ssm.initial_mean)
    length = round_length(n)
    if length * m**2 > _MOST_PADDED_ENTRIES:
        return ssm, data
    fills = {name: value[-1] for name, value in vars(ssm).items() if varies(name, value)}
    fills |= {"transition": np.eye(m), "selection": 0.0, "state_intercept": 0.0}
    fields = {name: pad_steps(over_time(ssm, name, n), length, x) for name, x in fills.items()}
    return unchecked(ssm, **fields), jax.tree.map(lambda x: pad_steps(x, length, False), data)


def run(
    task: Callable[[Forward], Answer], ssm: StateSpace, y: Float[np.ndarray, "n *p"]
) -> Outcome:
    """Run a task on the route that is accurate. Its stacks over time may be longer than y.

    Raises:
        ValueError: If the system or y is invalid, or y is impossible under the system.
    """
    with library_settings():
        ssm, data = _padded(*prepare(jax.device_get(ssm), np.asarray(y, np.float64)))

        def on(route: Route) -> tuple[Outcome, Doubts]:
            return jax.device_get(attempt(Partial(task), ssm, data, None, route))

        outcome, doubts = on(Route.EXACT)
        if doubts.inaccurate:
            second, its_doubts = on(Route.AUGMENTED)
            outcome = second if doubts.yield_to(its_doubts) else outcome
        raise_on_failure(outcome.status, ssm)
    if outcome.status == Status.IMPOSSIBLE:
        raise ValueError(
            "y differs from a prediction that has zero variance, so it is impossible under these "
            "parameters. Fit the model again to all the data."
        )
    return outcome
