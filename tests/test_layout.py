"""The shape of the code: which package may import which, and what an import costs."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ["ceo", "blocks", "adjoint", "optimize", "flowtape"]  # each may import those before it
OUTSIDE = {"benchmarks", "tests", "casadi", "jax"}
ON_FIRST_USE = {"matplotlib", "rich", "chemicals", "thermo", "piqp", "dask", "distributed", "openpyxl"}


def imports(source):
    """The top-level packages that a module imports, anywhere in it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_imports_are_found_inside_functions():
    source = "def f():\n    import optimize.result\n    from adjoint.drawing import draw\n"
    assert set(imports(source)) == {"optimize", "adjoint"}


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_go_one_way(package):
    forbidden = OUTSIDE.union(PACKAGES[PACKAGES.index(package) + 1 :])
    if package != "flowtape":
        forbidden |= {"rich", "argparse"}  # only the application knows of terminals
    files = list((ROOT / package).rglob("*.py"))
    wrong = {str(file): found for file in files if (found := forbidden & set(imports(file.read_bytes())))}
    assert files and not wrong


@pytest.mark.parametrize("package", PACKAGES)
def test_every_folder_is_a_package_and_types_are_shipped(package):
    folders = {file.parent for file in (ROOT / package).rglob("*.py")}
    assert [folder for folder in folders if not (folder / "__init__.py").exists()] == []
    assert (ROOT / package / "py.typed").exists()


def test_heavy_libraries_wait_until_they_are_used():
    program = f"import sys, {', '.join(PACKAGES)}, blocks.units, flowtape.cli.dispatch; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert ON_FIRST_USE & set(done.stdout.split()) == set()
