"""Named arrays as one flat vector and back, in any library."""

import math
from collections.abc import Sequence
from itertools import accumulate
from types import ModuleType
from typing import Any

import numpy as np

from blocks.graph.ports import Form
from ceo.aliases import Floats
from ceo.errors import InputError, listing
from ceo.tape.foreign import in_si, refuse_masked

Shape = tuple[int, ...]


class Signature:
    """The names and the shapes of a function's inputs, or of its outputs. `role` says which, in errors."""

    def __init__(self, role: str, names: Sequence[str], forms: Sequence[Form]) -> None:
        self.role, self.names, self.forms = role, list(names), list(forms)
        self.shapes = [form.array_shape for form in forms]
        ends = list(accumulate(form.size for form in forms))
        self.spans = [slice(end - form.size, end) for form, end in zip(forms, ends, strict=True)]

    def paired(self, values: Sequence[Any]) -> list[tuple[str, Any]]:
        """Each value with its name."""
        if len(values) != len(self.names):
            raise InputError(
                f"Give one array for each {self.role}, in the order {listing(self.names)}: "
                f"that is {len(self.names)}, and not {len(values)}."
            )
        return list(zip(self.names, values, strict=True))

    def not_real(self, name: str, found: object) -> InputError:
        """The error for a value of the wrong type."""
        return InputError(f"The array for the {self.role} {name!r} must hold real numbers, and not {found}.")

    def numbers(self, name: str, value: Any) -> Floats:
        """A value as a new NumPy array."""
        refuse_masked(value)
        value = in_si(value)
        try:
            array = np.asarray(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"The {type(value).__name__} for the {self.role} {name!r} is no array of numbers. Give one "
                "array. To differentiate in JAX or PyTorch, call the function's `jax()` or `torch()`."
            ) from error
        if array.dtype.kind not in "fiub":
            raise self.not_real(name, array.dtype if array.ndim else repr(value))
        return array.astype(float)

    def batch_shape(self, arrays: Sequence[Any]) -> Shape:
        """The leading axes of the arrays. Each has all of them, or none and is shared by the batch."""
        batch: Shape = ()
        owner = ""
        for name, form, shape, array in zip(self.names, self.forms, self.shapes, arrays, strict=True):
            given = tuple(array.shape)
            if given == shape:
                continue
            leading = given[: len(given) - len(shape)]
            if leading + shape != given:
                parts = ": its flows, T and P" if form.stream else ""
                raise InputError(
                    f"The array for the {self.role} {name!r} has shape {given}. Give shape {shape}{parts}. "
                    "For many points, put further axes in front."
                )
            if batch and leading != batch:
                raise InputError(
                    f"The array for {owner!r} holds a batch of shape {batch}, and that for {name!r} one of "
                    f"shape {leading}. Give both the same leading axes, or one of them none."
                )
            batch, owner = leading, name
        return batch

    def join(self, library: ModuleType, arrays: Sequence[Any]) -> Any:
        """A flat vector for each point. The library is NumPy, or one with the same functions."""
        batch = self.batch_shape(arrays)
        parts = []
        for array, shape in zip(arrays, self.shapes, strict=True):
            if array.ndim < len(batch) + len(shape):
                array = library.broadcast_to(array, batch + shape)
            parts.append(array.reshape((*batch, math.prod(shape))))
        return library.concatenate(parts, -1)

    def split(self, flat: Any) -> tuple[Any, ...]:
        """The arrays in flat vectors."""
        batch = tuple(flat.shape[:-1])
        pairs = zip(self.spans, self.shapes, strict=True)
        return tuple(flat[..., span].reshape(batch + shape) for span, shape in pairs)
