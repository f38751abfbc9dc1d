import importlib
import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text("utf-8")


@pytest.mark.parametrize(
    "package", ["ceo", "blocks", "blocks.thermo", "blocks.units", "adjoint", "optimize", "flowtape"]
)
def test_every_public_name_is_in_the_reference_and_has_a_docstring(package):
    module = importlib.import_module(package)
    assert set(module.__all__) - set(re.findall(r"`(\w+)", PAGE)) == set()
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []
