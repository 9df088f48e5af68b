"""The one place where observations come in and where the working precision is settled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jssm.system.checks import AXES, check_real, check_shapes, varies
from jssm.system.linalg import is_traced
from jssm.system.statespace import StateSpace, unchecked

_NARROWING = (
    "{name} is float64, but JAX is in 32-bit mode and would round it to float32. Turn float64 on "
    'with jax.config.update("jax_enable_x64", True), or pass float32 arrays.'
)


class Data(NamedTuple):
    """Observations apart from their gaps, so that `vmap` can batch one and share the other."""

    values: Float[Array, "n p"]
    observed: Bool[Array, "n p"]


def as_floats(y: Any, name: str = "y") -> np.ndarray:
    """Concrete observations as a new float array, with NaN for each kind of missing value."""
    if isinstance(y, np.ma.MaskedArray):
        y = y.astype(object if y.dtype.kind in "OUS" else np.result_type(y.dtype, np.float32))
        y = y.filled(np.nan)
    array = np.array(y)
    if array.dtype.kind in "OUS":
        array = _read_objects(np.array(y, dtype=object), name)
    check_real(array, name)
    if array.dtype != np.float32:
        array = array.astype(np.float64)
    if np.isinf(array).any():
        where = [int(i) for i in np.argwhere(np.isinf(array))[0]]
        raise ValueError(f"{name}{where} is infinite. Mark a missing value with NaN.")
    return array


def _read_objects(cells: np.ndarray, name: str) -> np.ndarray:
    import pandas as pd  # Slow to import, and needed for untyped data alone.

    array = np.full(cells.shape, np.nan)
    for where, cell in np.ndenumerate(cells):
        if cell is None or cell is pd.NA:
            continue
        if isinstance(cell, str | bytes) or not hasattr(cell, "__float__"):
            raise TypeError(
                f"{name}{list(where)} is {cell!r}, which is not a number. Convert text to numbers "
                "and mark a missing value with NaN."
            )
        array[where] = float(cell)
    return array


def working_system(ssm: StateSpace, data_dtype: Any = None) -> StateSpace:
    """The system in one dtype: the widest of its own and the data's."""
    if not isinstance(ssm, StateSpace):
        raise TypeError(f"ssm must be a jssm.StateSpace; found {type(ssm).__name__}.")
    fields = vars(ssm)
    check_shapes(fields)
    dtypes = [value.dtype for value in fields.values()] + [data_dtype or np.float32]
    dtype = np.result_type(*dtypes)
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        if data_dtype == np.float64:
            raise TypeError(_NARROWING.format(name="y"))
        # Constants such as np.eye(m) beside float32 arrays lose nothing by narrowing.
        chosen = data_dtype == np.float32 or any(v.dtype == np.float32 for v in fields.values())
        for name, value in fields.items():
            if value.dtype == np.float64:
                value = np.asarray(value)
                if not chosen or (value.astype(np.float32) != value).any():
                    raise TypeError(_NARROWING.format(name=name))
        dtype = np.dtype(np.float32)
    return unchecked(
        ssm, **{name: v if v.dtype == dtype else v.astype(dtype) for name, v in fields.items()}
    )


def check_length(ssm: StateSpace, n: int, wanted_by: str) -> None:
    """Raise unless every time-varying field has n steps."""
    for name in AXES:
        value = getattr(ssm, name)
        if varies(name, value) and len(value) != n:
            raise ValueError(
                f"{name} varies in time over {len(value)} steps, but {wanted_by} {n}. "
                "Give one entry for each step."
            )


def prepare(ssm: StateSpace, y: Any) -> tuple[StateSpace, Data]:
    """Check a system against its observations, and bring both to the working dtype."""
    xp: Any = jnp if is_traced(y) else np
    values = jnp.asarray(y) if xp is jnp else as_floats(y)
    check_real(values, "y")
    # Lists and integers have no precision of their own and take the system's.
    own = getattr(getattr(y, "dtype", values.dtype), "kind", "f") == "f"
    ssm = working_system(ssm, values.dtype if own and not isinstance(y, list | tuple) else None)
    p = ssm.design.shape[-2]
    if values.ndim == 1 and p == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] != p:
        raise ValueError(
            f"y has shape {values.shape}, but design describes {p} series, so y must be "
            f"{'(n,) or ' * (p == 1)}(n, {p}). For a batch of series use jax.vmap."
        )
    if len(values) == 0:
        raise ValueError("y is empty; it needs at least one time step.")
    check_length(ssm, len(values), "y has")
    values = values.astype(ssm.design.dtype)
    observed = ~xp.isnan(values)
    return ssm, Data(xp.where(observed, values, 0), observed)
