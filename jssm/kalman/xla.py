"""Everything that depends on how XLA compiles for the CPU.

XLA runs each operation of a loop body as a task of its own, which costs more than the arithmetic of
a small filter step. A tagged call becomes one kernel instead. The tag and the compiler options are
experimental, and such a kernel cannot hold LAPACK calls, scatters or, without an option, matrix
products and long sums. Inside a user's program no option can be set and no failure caught, so there
a function is tagged only if `spelling` can vouch for each of its operations.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jssm.kalman.room import ROOM
from jssm.kalman.spelling import LONG_SUM, UnspellableError, spelt_out
from jssm.kalman.twin import twin
from jssm.system.linalg import is_traced

# The older emitters compile these programs in about half the time, and the code is as fast.
_OPTIONS: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
# Large sums and products are handed to a library, which one kernel cannot call.
_KERNEL_OPTIONS = _OPTIONS | {"xla_cpu_experimental_ynn_fusion_type": ""}


def on_cpu() -> bool:
    """Whether new arrays go to a CPU."""
    device = jax.default_device.value
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def _kernels_allowed() -> bool:
    return os.environ.get("JSSM_KERNELS") != "0"


def _tagged(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as one kernel.

    XLA aborts the process if its optimisations leave an argument of such a kernel unused. So no
    argument may be folded in as a constant, and the kernel returns an entry of each.
    """

    def call(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)

        def kernel(filled: dict[int, Any]) -> tuple[Any, Any]:
            every = [filled[i] if x.size else jnp.zeros_like(x) for i, x in enumerate(leaves)]
            entries = [x.ravel()[0].astype(jnp.float32) for x in filled.values()]
            return function(*jax.tree.unflatten(tree, every)), jnp.stack(entries)

        filled = {i: x for i, x in enumerate(leaves) if x.size}
        if not filled:
            return function(*args)
        out = jax.jit(kernel)(lax.optimization_barrier(filled))
        out = set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(out)[0]

    return call


def compile_program(function: Callable[..., Any], *example: Any, one_kernel: bool = False) -> Any:
    """`function`, compiled for arguments like the example. The result is the same either way."""
    plain = jax.jit(function)
    if on_cpu():
        one_kernel = one_kernel and _kernels_allowed()
        lowered = (jax.jit(_tagged(plain)) if one_kernel else plain).lower(*example)
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(_KERNEL_OPTIONS if one_kernel else _OPTIONS)
    return plain.lower(*example).compile()


@functools.cache
def _options_exist() -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(jnp.negative).lower(np.float32(1)).compile(_OPTIONS)
        return True
    return False


def quickly_compiled(**jit_arguments: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit`, with the faster compiler where the call is a whole program on a CPU."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        plain = jax.jit(function, **jit_arguments)
        whole = jax.jit(function, compiler_options=_OPTIONS, **jit_arguments)

        @functools.wraps(function)
        def call(*args: Any, **static: Any) -> Any:
            ROOM.make()
            if is_traced(args) or not on_cpu():
                return plain(*args, **static)
            with jax.core.eval_context():  # Options are for the outermost program alone.
                return (whole if _options_exist() else plain)(*args, **static)

        return call

    return decorate


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which on a CPU takes a batch one member at a time.

    A batched LAPACK call blocks one of XLA's threads while it waits for the others, so as many such
    calls at once as there are cores never return.
    """
    return functools.partial(twin, function, function)


@functools.cache
def _tag_compiles() -> bool:
    """Whether this XLA takes a kernel with the longest sum that `spelt_out` leaves as it is."""

    def loop(x: Any) -> Any:
        return lax.fori_loop(0, 3, lambda _, x: x * x.sum(), x)

    with contextlib.suppress(jax.errors.JaxRuntimeError), jax.core.eval_context():
        jax.jit(_tagged(loop)).lower(np.ones(LONG_SUM - 1, np.float32)).compile()
        return True
    return False


def _one_kernel(closed: core.ClosedJaxpr) -> Callable[..., Any]:
    if _kernels_allowed() and on_cpu() and _tag_compiles():
        with contextlib.suppress(UnspellableError):
            return _tagged(core.jaxpr_as_fun(spelt_out(closed)))
    return core.jaxpr_as_fun(closed)


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, whose value a CPU takes from one kernel if it can. See `twin` for `vmap`."""
    return functools.partial(twin, function, function, finish=_one_kernel)
