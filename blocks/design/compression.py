"""Refusing to price a plant that compresses a gas with no compressor.

A mixer, a drum and the like take any P, and count no work for it. That serves a simulation, but a search for
the least cost would raise such a P for nothing.
"""

from blocks.declare.declarations import require
from blocks.declare.parts import block
from blocks.design.plant import PlantPiece, origin, vapor_fraction_of
from blocks.flowsheet import Flowsheet
from blocks.graph.equipment import REACTORS, Kind
from blocks.graph.ports import PortValues
from blocks.graph.stream import NO_FLOW, Stream
from ceo.aliases import Scalar, Vector

_DOING_NO_WORK = (
    Kind.MIXER, Kind.HEATER, Kind.COOLER, Kind.EXCHANGER, Kind.DRUM, Kind.DECANTER, Kind.COLUMN,
    Kind.EXTRACTOR, *REACTORS,
)  # fmt: skip
_MOST_RISE = 1.1  # of P. It lets round figures pass, such as a feed at 1 bar to a column at 1 atm
_TRACE = 1e-3  # a vapour fraction, as of a boiling liquid. Pumping a liquid costs too little to refuse


@block
def _no_free_rise(feed: Stream, vapor_fraction: Scalar, pressures: Vector) -> PortValues:
    P = pressures.min()
    require(
        (_MOST_RISE * feed.P >= P) | (vapor_fraction < _TRACE) | (feed.total <= NO_FLOW),
        "This inlet has a vapour fraction of {share:.3g}, and goes from {before:.6g} Pa to {P:.6g} Pa with "
        "no work, so the cost would lack its compression. Put a compressor before it, or lower P.",
        share=vapor_fraction,
        before=feed.P,
        P=P,
    )
    return {}


def add_compression_checks(fs: Flowsheet, piece: PlantPiece) -> None:
    """Add the blocks that refuse an inlet with vapour whose pressure rises in the equipment."""
    if piece.declared.kind not in _DOING_NO_WORK or piece.declared.powers or not piece.outlets:
        return
    for k, (port, feed) in enumerate(piece.streams_in.items()):
        # A side of our exchangers has its own outlet. Any other inlet may leave by the lowest one.
        outlets = piece.outlets[k : k + 1] if "exchanges" in piece.declared.details else piece.outlets
        pressures = [out.P for out in outlets]
        if pressures and all(origin(fs.declared, P) != origin(fs.declared, feed.P) for P in pressures):
            name = f"{piece.name} {port} pressure"
            share = vapor_fraction_of(fs, name, feed, piece.models.get(port, piece.thermo))
            fs.add(name, _no_free_rise, feed=feed, vapor_fraction=share, pressures=pressures)
