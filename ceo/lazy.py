"""Public names that load their module on first use, so that importing a package stays quick."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def on_first_use(package: dict[str, Any], homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A package's `__getattr__`, given its globals and the module that defines each name."""

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package['__name__']!r} has no attribute {name!r}")
        package[name] = getattr(importlib.import_module(f"{package['__name__']}.{homes[name]}"), name)
        return package[name]

    package["__dir__"] = lambda: sorted({*package, *homes})
    return load
