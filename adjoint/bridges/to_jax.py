"""A function as a primitive of JAX. Under `jit`, XLA calls back to it on the host."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from adjoint.bridges.products import Products, check_order, transposed
from adjoint.bridges.signature import Signature
from ceo.host.locks import ProcessLock

# XLA may run independent calls at once, though the user has started no thread.
_ONE_AT_A_TIME = ProcessLock()


def _result_type(x: Any, *vectors: Any, function: Products, weighted: bool) -> Any:
    check_order(vectors)
    batch = np.broadcast_shapes(*(each.shape[:-1] for each in (x, *vectors)))
    return jax.core.ShapedArray((*batch, function.input_size if weighted else function.output_size), x.dtype)


def _at_once(*arrays: Any, function: Products, weighted: bool) -> Any:
    """Outside `jit` nothing passes through XLA, so an error keeps its class."""
    return jax.device_put(_on_host(function, weighted, arrays))


def _on_host(function: Products, weighted: bool, arrays: Sequence[Any]) -> Any:
    numbers = [np.asarray(each) for each in arrays]  # this may wait for a call that needs the lock
    with nullcontext() if function.safe_in_threads else _ONE_AT_A_TIME.here():
        return function.product(weighted, *numbers)


def _as_callback(*arrays: Any, function: Products, weighted: bool) -> Any:
    """`jax.pure_callback` would cost several times as much as a small plant does."""

    def fill(_context: object, result: Any, *buffers: Any) -> None:
        np.asarray(result)[...] = _on_host(function, weighted, buffers)

    return buffer_callback(fill, _result_type(*arrays, function=function, weighted=weighted))(*arrays)


def _forward(arrays: Sequence[Any], tangents: Sequence[Any], **settings: Any) -> tuple[Any, Any]:
    terms = []
    for place, tangent in enumerate(tangents):
        if type(tangent) is not ad.Zero:
            moved = [*arrays[:place], tangent, *arrays[place + 1 :]] if place else [*arrays, tangent]
            terms.append(_PRODUCT.bind(*moved, **settings))
    return _PRODUCT.bind(*arrays, **settings), reduce(jnp.add, terms)


def _transpose(cotangent: Any, x: Any, *vectors: Any, function: Products, weighted: bool) -> list[Any]:
    results: list[Any] = [None] * (1 + len(vectors))
    if type(cotangent) is not ad.Zero:
        (place,) = (k for k, vector in enumerate(vectors) if ad.is_undefined_primal(vector))
        weighted, others = transposed(weighted, vectors, place, cotangent)
        pulled = _PRODUCT.bind(x, *others, function=function, weighted=weighted)
        shared = [axis for axis, size in enumerate(vectors[place].aval.shape[:-1]) if size == 1]
        results[1 + place] = pulled.sum(shared, keepdims=True) if shared else pulled
    return results


def _batched(arrays: Sequence[Any], axes: Sequence[int | None], **settings: Any) -> tuple[Any, int]:
    """What is not mapped gets an axis of length 1. So the rows of a Jacobian share one solve."""
    pairs = zip(arrays, axes, strict=True)
    leading = [array[None] if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs]
    return _PRODUCT.bind(*leading, **settings), 0


_PRODUCT = Primitive("flowtape")
_PRODUCT.def_impl(_at_once)
_PRODUCT.def_abstract_eval(_result_type)
mlir.register_lowering(_PRODUCT, mlir.lower_fun(_as_callback, multiple_results=False))
ad.primitive_jvps[_PRODUCT] = _forward
ad.primitive_transposes[_PRODUCT] = _transpose
batching.primitive_batchers[_PRODUCT] = _batched


def bridge(
    function: Products, inputs: Signature, outputs: Signature, numbers: Callable[[str, Any], Any]
) -> Callable[..., tuple[Any, ...]]:
    """The function on JAX's arrays. `numbers` reads an input of any other kind."""

    def array(name: str, value: Any) -> Any:
        if type(value) in (int, float):  # it takes the precision of the others
            return float(value)
        if type(value) is np.ndarray and value.dtype == np.float32:
            return value.copy()
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            return numbers(name, value)
        value = value if isinstance(value, jax.Array) else jnp.asarray(value)
        if jnp.iscomplexobj(value):
            raise inputs.not_real(name, value.dtype)
        return value

    def join(*arrays: Any) -> Any:
        dtype = jnp.promote_types(jnp.result_type(float, *arrays), jnp.float32)
        return inputs.join(jnp, [jnp.asarray(each, dtype) for each in arrays])

    # Outside `jit`, each of these is then one call in place of several for each array.
    joined, split = jax.jit(join), jax.jit(outputs.split)
    product = partial(_PRODUCT.bind, function=function, weighted=False)

    def plant(*values: Any) -> tuple[Any, ...]:
        return tuple(split(product(joined(*(array(name, value) for name, value in inputs.paired(values))))))

    return plant
