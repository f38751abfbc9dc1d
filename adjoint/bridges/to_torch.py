"""A function as an operation of PyTorch's autograd."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch

from adjoint.bridges.products import Products, transposed
from adjoint.bridges.signature import Signature


class _Sum(torch.autograd.Function):  # type: ignore[misc]
    """Addition for use in a `jvp`, where PyTorch's own would drop the tangents of an outer forward mode."""

    generate_vmap_rule = True

    @staticmethod
    def forward(first: Any, second: Any) -> Any:
        return first + second

    @staticmethod
    def setup_context(context: Any, _arguments: Sequence[Any], _result: Any) -> None:
        """Nothing need be kept."""

    @staticmethod
    def backward(_context: Any, cotangent: Any) -> tuple[Any, Any]:
        return cotangent, cotangent

    @staticmethod
    def jvp(_context: Any, first: Any, second: Any) -> Any:
        return _Sum.apply(first, second)


class _Product(torch.autograd.Function):  # type: ignore[misc]
    """`Products.product` on tensors."""

    @staticmethod
    def forward(function: Products, weighted: bool, *tensors: Any) -> Any:
        result = function.product(weighted, *(each.numpy(force=True) for each in tensors))
        return torch.from_numpy(result).to(tensors[0].device)

    @staticmethod
    def setup_context(context: Any, arguments: Sequence[Any], _result: Any) -> None:
        context.function, context.weighted, *tensors = arguments
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)
        context.set_materialize_grads(False)

    @staticmethod
    def backward(context: Any, cotangent: Any) -> tuple[Any, ...]:
        x, *vectors = tensors = context.saved_tensors
        results: list[Any] = [None] * len(tensors)
        for k, needed in enumerate(context.needs_input_grad[2:]):
            if needed and cotangent is not None:
                place = k - 1 if k else len(vectors)  # a move of x is one more vector
                weighted, others = transposed(context.weighted, vectors, place, cotangent)
                pulled = _Product.apply(context.function, weighted, x, *others)
                results[k] = pulled.sum_to_size(tensors[k].shape)
        return None, None, *results

    @staticmethod
    def jvp(context: Any, _function: None, _weighted: None, *tangents: Any) -> Any:
        tensors, terms = context.saved_tensors, []
        for place, tangent in enumerate(tangents):
            if tangent is not None:
                moved = [*tensors[:place], tangent, *tensors[place + 1 :]] if place else [*tensors, tangent]
                terms.append(_Product.apply(context.function, context.weighted, *moved))
        return reduce(_Sum.apply, terms)

    @staticmethod
    def vmap(
        _info: object, axes: Sequence[int | None], function: Products, weighted: bool, *tensors: Any
    ) -> tuple[Any, int]:
        pairs = zip(tensors, axes[2:], strict=True)
        leading = [tensor[None] if axis is None else tensor.movedim(axis, 0) for tensor, axis in pairs]
        return _Product.apply(function, weighted, *leading), 0


def bridge(
    function: Products, inputs: Signature, outputs: Signature, numbers: Callable[[str, Any], Any]
) -> Callable[..., tuple[Any, ...]]:
    """The function on tensors. `numbers` reads an input of any other kind."""

    def plant(*values: Any) -> tuple[Any, ...]:
        given = [value for value in values if torch.is_tensor(value)]
        floats = [each.dtype for each in given if each.is_floating_point()]
        dtype = reduce(torch.promote_types, floats, torch.float32) if floats else torch.float64
        tensors = []
        for name, value in inputs.paired(values):
            if not torch.is_tensor(value):
                value = torch.tensor(numbers(name, value), device=given[0].device if given else None)
            if value.is_complex():
                raise inputs.not_real(name, value.dtype)
            tensors.append(value.to(dtype))
        return outputs.split(_Product.apply(function, False, inputs.join(torch, tensors)))

    return plant
