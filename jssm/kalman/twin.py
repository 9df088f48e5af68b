"""One function written twice: a plain form, and a form that gives its values faster on a CPU.

Every derivative, of any order, and every other platform take the plain form. So the fast one may
leave out terms that are zero, or be compiled in a way that only suits a CPU. This is a primitive
and not a `custom_jvp`, because JAX drops custom rules in places and cannot prune their outputs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

Finish = Callable[[core.ClosedJaxpr], Callable[..., Any]]

TWIN = core.Primitive("twin")
TWIN.multiple_results = True


def twin(
    plain: Callable[..., Any],
    fast: Callable[..., Any],
    in_turn: Any,
    *rest: Any,
    finish: Finish = core.jaxpr_as_fun,
) -> Any:
    """`plain(in_turn, *rest)`. Neither function may close over a traced value.

    Args:
        plain: The function.
        fast: Its form for a CPU.
        in_turn: The first argument. Where `vmap` batches any part of it, the fast form takes the
            batch one member at a time. Otherwise both forms are batched as usual.
        *rest: The other arguments.
        finish: What turns the traced fast form into the function that is compiled.
    """
    args = in_turn, *rest
    traced, shapes = jax.make_jaxpr(plain, return_shape=True)(*args)
    leaves = jax.tree.leaves(args)
    out = TWIN.bind(
        *leaves,
        plain=traced,
        fast=traced if fast is plain else jax.make_jaxpr(fast)(*args),
        finish=finish,
        looped=tuple(i < len(jax.tree.leaves(in_turn)) for i in range(len(leaves))),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), out)


def _plain(*args: Any, plain: core.ClosedJaxpr, **_: Any) -> Any:
    return core.jaxpr_as_fun(plain)(*args)


def _fast(*args: Any, fast: core.ClosedJaxpr, finish: Finish, **_: Any) -> Any:
    return finish(fast)(*args)


def _lower_fast(context: mlir.LoweringRuleContext, *args: Any, **params: Any) -> Any:
    """Where XLA partitions the program it may put collectives anywhere, and no kernel holds one."""
    if getattr(context.module_context.axis_context, "num_devices", 1) > 1:
        params["finish"] = core.jaxpr_as_fun
    return mlir.lower_fun(_fast)(context, *args, **params)


def _with_some(function: Callable[..., Any], args: Sequence[Any]) -> Callable[..., Any]:
    """`function` of those of its arguments that a dictionary names by position."""
    return lambda some: function(*(some.get(i, arg) for i, arg in enumerate(args)))


def _jvp(primals: Any, tangents: Any, *, plain: core.ClosedJaxpr, **_: Any) -> Any:
    moved = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    function = _with_some(core.jaxpr_as_fun(plain), primals)
    out, changes = jax.jvp(function, ({i: primals[i] for i in moved},), (moved,))
    return out, [ad.Zero(jax.typeof(t)) if t.dtype == jax.dtypes.float0 else t for t in changes]


def _vmap(_: Any, args: Any, axes: Any, **params: Any) -> Any:
    batched = [i for i, axis in enumerate(axes) if axis is not None]
    if not batched:
        return TWIN.bind(*args, **params), [None] * len(params["plain"].out_avals)

    def together(jaxpr: core.ClosedJaxpr) -> core.ClosedJaxpr:
        return jax.make_jaxpr(jax.vmap(core.jaxpr_as_fun(jaxpr), tuple(axes)))(*args)

    def one_by_one(*args: Any) -> Any:
        rows = {i: jnp.moveaxis(args[i], axes[i], 0) for i in batched}
        return lax.map(_with_some(functools.partial(TWIN.bind, **params), args), rows)

    plain = together(params["plain"])
    if any(params["looped"][i] for i in batched):
        fast = jax.make_jaxpr(one_by_one)(*args)
    else:
        fast = plain if params["fast"] is params["plain"] else together(params["fast"])
    out = TWIN.bind(*args, **params | {"plain": plain, "fast": fast, "finish": core.jaxpr_as_fun})
    return out, [0] * len(out)


def _prune(wanted: list[bool], equation: core.JaxprEqn) -> tuple[list[bool], core.JaxprEqn | None]:
    """Drop the outputs that nothing reads, and the work and inputs that only they need."""
    params = equation.params
    if not any(wanted):
        return [False] * len(equation.invars), None
    forms = {name: params[name] for name in ("plain", "fast")}
    needs = [pe.dce_jaxpr(form.jaxpr, wanted)[1] for form in forms.values()]
    needed = [any(pair) for pair in zip(*needs, strict=True)]
    pruned = {
        name: form.replace(jaxpr=pe.dce_jaxpr(form.jaxpr, wanted, instantiate=needed)[0])
        for name, form in forms.items()
    }

    def kept(items: Sequence[Any], keep: list[bool]) -> list[Any]:
        return [item for item, flag in zip(items, keep, strict=True) if flag]

    return needed, equation.replace(
        invars=kept(equation.invars, needed),
        outvars=kept(equation.outvars, wanted),
        params=params | pruned | {"looped": tuple(kept(params["looped"], needed))},
    )


TWIN.def_impl(_plain)
TWIN.def_abstract_eval(lambda *_, plain, **__: plain.out_avals)
mlir.register_lowering(TWIN, mlir.lower_fun(_plain))
mlir.register_lowering(TWIN, _lower_fast, platform="cpu")
ad.primitive_jvps[TWIN] = _jvp
batching.fancy_primitive_batchers[TWIN] = _vmap
pe.dce_rules[TWIN] = _prune
