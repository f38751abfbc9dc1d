"""What `model.function` returns: the steady state as a function of named arrays."""

from collections.abc import Callable, Iterable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from adjoint.bridges.flat_function import FlatFunction
from adjoint.bridges.signature import Signature
from adjoint.plan.layout import Indices, indices
from adjoint.runtime.compiled_plant import Compiled, CompiledPlant
from blocks.graph.stream import Stream
from ceo.aliases import Floats
from ceo.errors import InputError, listing
from ceo.tape.foreign import labels_of

Arrays = tuple[Any, ...]


def _names(given: object, role: str) -> list[str]:
    if isinstance(given, str):
        return [given]
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, set | frozenset) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"The {role} of a function are a list of one or more names, and not {given!r}.")
    return names


def _input_slots(plant: CompiledPlant, names: Sequence[str]) -> Indices:
    owners: dict[int, str] = {}
    for name in names:
        plant.graph.setting(name)
        for wire in plant.find(name)[1]:
            if wire in plant.layout.seed_of:
                raise InputError(
                    f"{name!r} cannot be an input, since a specification varies it. It can be an output."
                )
            if wire in owners:
                raise InputError(f"The inputs {owners[wire]!r} and {name!r} overlap. Name each entry once.")
            owners[wire] = name
    return indices(list(owners))


def _output_slots(plant: CompiledPlant, names: Sequence[str]) -> Indices:
    for name in names:
        nodes = np.unique(plant.layout.producer[plant.slots([name])]).tolist()
        if any(node >= 0 and plant.layout.recording(node).starter for node in nodes):
            raise InputError(
                f"{name!r} cannot be an output, since it is a starter's guess and has no derivative. "
                "Name the unknown that it is a guess for."
            )
    return plant.slots(names)


def _require(library: str) -> None:
    if find_spec(library) is None:
        raise ModuleNotFoundError(
            f"`{library}()` needs a library that flowtape does not install. Run `pip install {library}`.",
            name=library,
        )


class PlantFunction:
    """Takes an array for each input, and returns a tuple with one for each output.

    A stream is its flows, T and P in one array. Leading axes make a batch: an input has them all, or none.
    A point with no steady state raises. It can be pickled, and shared between threads.
    """

    def __init__(self, model: Compiled, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self.model, plant = model, model.compiled
        self.inputs, self.outputs = _names(inputs, "inputs"), _names(outputs, "outputs")
        self._flat = FlatFunction(plant, _input_slots(plant, self.inputs), _output_slots(plant, self.outputs))
        self._takes = Signature("input", self.inputs, [plant.find(name)[0] for name in self.inputs])
        self._gives = Signature("output", self.outputs, [plant.find(name)[0] for name in self.outputs])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self.inputs, self.outputs)

    def __repr__(self) -> str:
        return f"<function of {self.model.compiled.graph.name!r} from {self.inputs} to {self.outputs}>"

    def _numbers(self, name: str, value: Any) -> Floats:
        """An input as an array. Its components or labels, if it has any, must be those of the plant."""
        plant = self.model.compiled
        if isinstance(value, Stream):
            return plant.settings({name: value})[1]
        for labels in labels_of(value):
            plant.graph.labels.compare(labels, f"The value for {name!r}")
        return self._takes.numbers(name, value)

    def _arrays(self, values: Sequence[Any]) -> list[Floats]:
        return [self._numbers(name, value) for name, value in self._takes.paired(values)]

    def _outputs_at(self, x: Floats) -> Arrays:
        return tuple(each[()] for each in self._gives.split(self._flat.product(False, x)))

    def __call__(self, *inputs: Any) -> Arrays:
        """The outputs at the steady state."""
        return self._outputs_at(self._takes.join(np, self._arrays(inputs)))

    def vjp(self, *inputs: Any) -> tuple[Arrays, Callable[[Any], Arrays]]:
        """The outputs, and a function that pulls cotangents back to the inputs in one reverse sweep.

        That function takes a tuple of weights in the shapes of the outputs. It returns the gradient of the
        weighted sum by each input.
        """
        arrays = self._arrays(inputs)
        x = self._takes.join(np, arrays)
        batch = x.shape[:-1]

        def pullback(cotangents: Any) -> Arrays:
            if not isinstance(cotangents, tuple | list):
                if len(self.outputs) > 1:
                    raise InputError(
                        f"Give a tuple with a cotangent for each output: {listing(self.outputs)}."
                    )
                cotangents = (cotangents,)
            given = [self._gives.numbers(name, value) for name, value in self._gives.paired(cotangents)]
            weights = self._gives.join(np, given)
            if weights.shape[:-1] not in (batch, ()):
                raise InputError(
                    f"The cotangents have the leading axes {weights.shape[:-1]}, and the outputs {batch}. "
                    "Give each the shape of its output."
                )
            gradients = self._takes.split(self._flat.product(True, x, weights))
            return tuple(
                gradient.sum(axis=tuple(range(gradient.ndim - array.ndim)))  # over a batch that shares it
                for gradient, array in zip(gradients, arrays, strict=True)
            )

        return self._outputs_at(x), pullback

    def jax(self) -> Callable[..., Arrays]:
        """The same function for JAX: under `jit` and `vmap`, with first and second derivatives."""
        _require("jax")
        from adjoint.bridges.to_jax import bridge

        return bridge(self._flat, self._takes, self._gives, self._numbers)

    def torch(self) -> Callable[..., Arrays]:
        """The same function for PyTorch: under autograd and `vmap`, with first and second derivatives."""
        _require("torch")
        from adjoint.bridges.to_torch import bridge

        return bridge(self._flat, self._takes, self._gives, self._numbers)
