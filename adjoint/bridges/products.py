"""The one operation that a bridge adds to its library, and the calculus of it.

A *product* is a derivative of y(x), applied to some vectors. It is linear in each of them:

    vectors    not weighted                   weighted: the first vector, w, weighs the outputs
    none       y
    one        J u                            w J
    two        the second derivative on u, v  the Hessian of w y, times v

Its derivative by x along a direction is the product with that direction as one more vector. Its transpose
in a vector is a product too. So both modes, in any nesting, need no other operation.
"""

from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

from numpy.typing import NDArray

from ceo import InputError

_HIGHEST_ORDER = 2  # of the sweeps over a plant
_Array = TypeVar("_Array")


class Products(Protocol):
    """A function from one flat vector to another."""

    input_size: int
    output_size: int
    safe_in_threads: bool

    def product(self, weighted: bool, x: NDArray[Any], *vectors: NDArray[Any]) -> NDArray[Any]:
        """One product for each place on the leading axes, which broadcast. It has the type of x."""


def check_order(vectors: Sequence[object]) -> None:
    """Refuse a product that no sweep gives."""
    if len(vectors) > _HIGHEST_ORDER:
        raise InputError(
            "A third derivative of a plant was asked for. `model.function` has first and second derivatives. "
            "For a Hessian times a vector, differentiate the gradient once."
        )


def transposed(
    weighted: bool, vectors: Sequence[_Array], place: int, cotangent: _Array
) -> tuple[bool, list[_Array]]:
    """The product that pulls a cotangent back to the vector at `place`: whether weighted, and its vectors."""
    others = [*vectors[:place], *vectors[place + 1 :]]
    if not weighted:
        return True, [cotangent, *others]
    return place > 0, [*others, cotangent]
