"""Splitting the adjoint of each wire among its readers."""

from collections.abc import Collection, Hashable

import numpy as np

from adjoint.native.records import REVERSE, TANGENT
from adjoint.plan.kernels import kernel
from adjoint.plan.layout import SPECIFICATION, indices
from adjoint.runtime.workspace import NO_SLOTS, Workspace, new_query
from adjoint.steady.derivatives import swept
from blocks.display.boxes import BoxesAndLinks
from ceo.aliases import Floats


class UseFinder:
    """Reverse sweeps of a plant as declared, after which each node runs again on a row of its own."""

    def __init__(self, space: Workspace, network: BoxesAndLinks) -> None:
        self._space, self._network = space, network
        self._places: dict[int, np.ndarray] = {}  # for each type: by node and input, the read or -1
        self.kind_of = np.full(len(network.reads) + 1, -1)  # for each read, the type of its reader
        layout = space.layout
        held: dict[Hashable, int] = {
            box.name: network.first_read[box] for box in network.boxes if box.kind == "specification"
        }
        for kind, recording in enumerate(layout.types):
            origins = [layout.origins[node] for node in layout.nodes_of[kind]]
            places = np.full((len(origins), recording.input_count), -1)
            if recording is SPECIFICATION:
                for row, (name, entry) in enumerate(origins):
                    size = len(layout.graph.specifications[name].wires)
                    places[row, :2] = held[name] + entry, held[name] + size + entry
            else:
                firsts = np.array([network.first_read.get(origin, -1) for origin in origins])[:, None]
                places = np.where(firsts >= 0, firsts + np.arange(recording.input_count), -1)
            if (places >= 0).any():
                self._places[kind], self.kind_of[places] = places, kind

    def uses(self, wires: np.ndarray, weights: Floats, kinds: Collection[int] | None = None) -> Floats:
        """For a weighted sum of wires, the adjoint that each read hands back; or only those in `kinds`."""
        space = self._space
        query = new_query(NO_SLOTS, indices(space.layout.slot_of[wires]), NO_SLOTS)
        query.weights[:] = weights
        swept(space, query)
        if (
            not np.isfinite(space.adjoints[~space.layout.is_constant]).all()
            and space.callbacks.switch_to_nan_safe()
        ):
            swept(space, query)
        uses = np.zeros(len(self._network.reads) + 1)  # the last takes what is no read
        for kind, places in self._places.items():
            if kinds is None or kind in kinds:
                uses[places] = self._handed_back(kind)
        return uses[:-1]

    def _handed_back(self, kind: int) -> Floats:
        space, recording = self._space, self._space.layout.types[kind]
        slots, count = space.program.slots(kind, space.layout.nodes_of[kind]), recording.input_count
        values, adjoints = space.values[slots], np.zeros(slots.shape)
        adjoints[:, recording.result_columns] = space.adjoints[slots[:, recording.result_columns]]
        if recording.black_box is None:
            active = space.program.active[kind][TANGENT]  # the plant's own sweep skips a loop's unknowns
            variant = space.program.variant(kind, REVERSE)._replace(active=active, gaps=None)
            kernel(recording, variant)(
                indices(np.arange(slots.size).reshape(slots.shape)), [values, adjoints]
            )
        else:
            for value, adjoint in zip(values, adjoints, strict=True):
                if (seeds := adjoint[recording.output_columns]).any():
                    adjoint[:count] = space.callbacks.runner(kind).reverse(value[:count], seeds)
        return adjoints[:, :count]
