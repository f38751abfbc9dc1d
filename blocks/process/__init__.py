"""A flowsheet as a process engineer reads it: equipment, numbered streams, their tables and their diagram.

Most runs show none of it, so each module loads on first use.
"""

from typing import TYPE_CHECKING

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    ["cost_table", "diagram", "glossary", "operating_point", "piping", "plant_tables", "price_tables"],
)

if TYPE_CHECKING:
    from blocks.process import cost_table as cost_table
    from blocks.process import diagram as diagram
    from blocks.process import glossary as glossary
    from blocks.process import operating_point as operating_point
    from blocks.process import piping as piping
    from blocks.process import plant_tables as plant_tables
    from blocks.process import price_tables as price_tables
