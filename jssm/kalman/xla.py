"""Everything that depends on how XLA compiles for the CPU.

XLA runs each operation of a loop body as a task of its own, which costs more than the arithmetic of
a small filter step. A call tagged as below becomes one kernel. The tag and the compiler options are
experimental, and such a kernel cannot hold LAPACK calls or scatters. So they are used only where
jssm compiles a whole program itself, and can fall back to the plain one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

# The older emitters compile these programs in about half the time, and the code is as fast.
_OPTIONS: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
# Large sums and products are handed to a library, which one kernel cannot call.
_KERNEL_OPTIONS = _OPTIONS | {"xla_cpu_experimental_ynn_fusion_type": ""}


def on_cpu() -> bool:
    """Whether new arrays go to a CPU."""
    device = jax.default_device.value
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def compile_program(function: Callable[..., Any], *example: Any, one_kernel: bool = False) -> Any:
    """`function`, compiled for arguments like the example. The result is the same either way."""
    plain = jax.jit(function)
    if on_cpu():

        @functools.wraps(function)
        def tagged(*args: Any) -> Any:
            return set_xla_metadata(plain(*args), xla_cpu_small_call="true", inlineable="false")

        lowered = (jax.jit(tagged) if one_kernel else plain).lower(*example)
        try:
            return lowered.compile(_KERNEL_OPTIONS if one_kernel else _OPTIONS)
        except jax.errors.JaxRuntimeError:
            pass
    return plain.lower(*example).compile()
