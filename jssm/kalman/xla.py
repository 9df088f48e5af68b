"""Everything that depends on how XLA compiles for the CPU.

XLA runs each operation of a loop body as a task of its own, which costs more than the arithmetic of
a small filter step. A tagged call becomes one kernel instead. The tag and the compiler options are
experimental, and such a kernel cannot hold LAPACK calls, scatters or, without an option, matrix
products. So every use has a plain form beside it that gives the same result.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

# The older emitters compile these programs in about half the time, and the code is as fast. Large
# sums and products would be handed to a library, which one kernel cannot call.
_OPTIONS: dict[str, str | bool] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_NOT_IN_A_KERNEL = {
    *("cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "schur", "svd"),
    *("triangular_solve", "scatter", "scatter-add", "scatter_add", "sort", "ffi_call"),
}
_LARGEST_IN_A_KERNEL = 48 * 48  # Beyond this a library's matrix product wins.


def on_cpu() -> bool:
    """Whether new arrays go to a CPU."""
    device = jax.default_device.value
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def _tagged(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        out = jax.jit(function)(*args)
        return set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false")

    return call


def _fits_in_a_kernel(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "dot_general":
        return all(np.prod(v.aval.shape) <= _LARGEST_IN_A_KERNEL for v in equation.invars)
    inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return (
        name not in _NOT_IN_A_KERNEL and not equation.effects and all(map(_fits_in_a_kernel, inner))
    )


def _with_tagged_scans(closed: Any, *args: Any) -> list[Any]:
    """Evaluate a jaxpr, with each outermost scan that fits tagged as one kernel."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(variables: Any) -> list[Any]:
        return [v.val if isinstance(v, core.Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        primitive, params = equation.primitive, equation.params
        call: Any = functools.partial(primitive.bind, **primitive.get_bind_params(params))
        if primitive.name in ("jit", "custom_jvp_call"):
            call = functools.partial(
                _with_tagged_scans, params.get("jaxpr") or params["call_jaxpr"]
            )
        elif primitive.name == "scan" and _fits_in_a_kernel(equation):
            call = _tagged(call)
        out = call(*read(equation.invars))
        values.update(
            zip(equation.outvars, out if primitive.multiple_results else [out], strict=True)
        )
    return read(jaxpr.outvars)


def compile_program(function: Callable[..., Any], *example: Any, one_kernel: bool = False) -> Any:
    """`function`, compiled for arguments like the example.

    On a CPU its scans become kernels, or with `one_kernel` the whole of it does.
    """
    traced = jax.jit(function).trace(*example)
    if on_cpu():

        def rewritten(*args: Any) -> Any:
            evaluate = core.jaxpr_as_fun(traced.jaxpr)
            scans = functools.partial(_with_tagged_scans, traced.jaxpr)
            out = (_tagged(evaluate) if one_kernel else scans)(*jax.tree.leaves(args))
            return jax.tree.unflatten(jax.tree.structure(traced.out_info), out)

        # Whatever fails here comes from experimental features, as the function has been traced.
        with contextlib.suppress(Exception):
            return jax.jit(rewritten).lower(*example).compile(_OPTIONS)
    return traced.lower().compile()


@functools.cache
def _tag_compiles() -> bool:
    def loop(x: Any) -> Any:
        return lax.fori_loop(0, 3, lambda _, x: x * x.sum(), x)

    with contextlib.suppress(Exception), jax.core.eval_context():
        jax.jit(_tagged(loop)).lower(np.ones(4, np.float32)).compile()
        return True
    return False


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small loop as one kernel inside any program. It must not be differentiated.

    Its operations must be elementwise, slices or short sums. On a CPU a batch goes through it in
    turn, which keeps them so. On other platforms it is the plain function, batched as usual.
    """

    def call(*args: Any) -> Any:
        if not (on_cpu() and _tag_compiles()):
            return function(*args)
        in_turn = jax.custom_batching.sequential_vmap(_tagged(function))
        return lax.platform_dependent(*args, cpu=in_turn, default=function)

    return call
