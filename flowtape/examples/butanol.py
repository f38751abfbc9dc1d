"""Butanol parted from water across their azeotrope, by two strippers and a decanter.

Both overheads condense into the decanter, whose two liquids feed the strippers. Choose its temperature and
the two purities for the least heat, in MW. Both recycles start empty.
"""

from blocks import Flowsheet, Stream, units
from blocks.thermo import UNIQUAC

P = 101325.0  # Pa


def flowsheet() -> Flowsheet:
    """The plant."""
    fs = Flowsheet("butanol")
    thermo = UNIQUAC(["water", "1-butanol"])
    T = fs.decision("decanter_T", 343, lower=310, upper=350)
    purities = {
        name: fs.decision(f"{name}_purity", 0.9995, lower=0.999, upper=0.9999) for name in thermo.names
    }
    feed = Stream(fs.parameter("feed", [60, 40]), T=343, P=P)  # mol/s

    overheads = {name: fs.recycle(f"{name} overhead", Stream([0, 0], T=366, P=P)) for name in ("wet", "dry")}
    mixed = fs.add("mixer", units.mixer, feed=feed, **overheads, P=P, thermo=thermo)
    decanter = fs.add("decanter", units.decanter, feed=mixed.out, T=T, thermo=thermo)
    heat = 0.0
    for (name, purity), liquid, overhead in zip(
        purities.items(), (decanter.heavy, decanter.light), overheads.values(), strict=True
    ):
        stripper = fs.add(
            f"{name} stripper",
            units.column,
            feed=liquid,
            P=P,
            bottoms_purity=purity,
            heavy_key=name,
            trays=8,
            feed_tray=1,
            condenser=None,
            thermo=thermo,
        )
        fs.connect(stripper.distillate, overhead)
        heat += stripper.reboiler_duty
    fs.minimize(heat / 1e6, unit="MW", label="heat")
    return fs
