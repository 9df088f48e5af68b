"""Branches and derivative rules that do no needless work under `jit`, `vmap` and `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from jssm.base import backend
from jssm.base.backend import Tree
from jssm.base.runtime import is_traced


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any lane has it, so that `cond` stays a branch."""
    return flag


@_in_any_lane.def_vmap
def _in_any_lane_vmap(_: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_lane(flag.any()), False


def branch(flag: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Python's `if` for a concrete flag. Under `vmap`, all lanes take `if_true` if one does."""
    if not is_traced(flag):
        return if_true() if flag else if_false()
    return backend.cond(_in_any_lane(flag), if_true, if_false)


def jvp_of_moved(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` along the leaves that are perturbed, and no others."""
    leaves, tree = jax.tree.flatten(primals)
    moved = {
        i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)
    }

    def of_moved(values: dict[int, Array]) -> Any:
        return function(*jax.tree.unflatten(tree, [values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moved, ({i: leaves[i] for i in moved},), (moved,))


def first_that_holds(
    cheap: Callable[..., tuple[Tree, Bool[Array, ""]]], general: Callable[..., Tree]
) -> Callable[..., Tree]:
    """The result of `cheap` where it says that it holds. All derivatives are those of `general`."""

    @jax.custom_jvp
    def chosen(*args: Any) -> Tree:
        result, holds = cheap(*args)
        return branch(~holds, lambda: general(*args), lambda: result)

    chosen.defjvp(functools.partial(jvp_of_moved, general), symbolic_zeros=True)
    return chosen
