"""The shape of the code: which package may import which, and what an import costs."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ["ceo", "blocks", "adjoint", "optimize", "flowtape"]  # each may import those before it
OUTSIDE = {"benchmarks", "tests", "casadi", "jax", "torch"}
# No dependencies: each is imported by one module, which loads when a user asks for that library.
BRIDGES = {"adjoint.bridges.to_jax": "jax", "adjoint.bridges.to_torch": "torch"}
ON_FIRST_USE = {
    "matplotlib",
    "rich",
    "chemicals",
    "thermo",
    "piqp",
    "dask",
    "distributed",
    "openpyxl",
    "graphviz",
    *BRIDGES.values(),
}


FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): file
    for package in PACKAGES
    for file in (ROOT / package).rglob("*.py")
}


def imports(source):
    """The modules that a module imports, anywhere in it: also inside functions, and for types."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            paths = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            paths = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for path in paths:
            parent = path.rpartition(".")[0]
            known = (
                name for name in (path, f"{path}.__init__", parent, f"{parent}.__init__") if name in FILES
            )
            yield next(known, path.partition(".")[0])


IMPORTS = {name: set(imports(file.read_bytes())) for name, file in FILES.items()}


def layer(module):
    """A module's folder. An `__init__` only gathers names, so it stands above all in its folder."""
    return module if module.endswith(".__init__") else module.rpartition(".")[0]


def cycle(graph, group):
    """A cycle among the groups of some modules, or None."""
    edges = {}
    for module, targets in graph.items():
        edges.setdefault(group(module), set()).update(
            {group(t) for t in targets if t in graph} - {group(module)}
        )
    try:
        graphlib.TopologicalSorter(edges).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_imports_are_found_inside_functions():
    source = "def f():\n    import ceo.errors\n    from adjoint.drawing import draw\n    from ceo import exp"
    assert set(imports(source)) == {"ceo.errors", "adjoint.drawing", "ceo.__init__"}


def test_a_cycle_of_folders_is_found_where_modules_have_none():
    graph = {"a.low": set(), "b.middle": {"a.low"}, "a.high": {"b.middle"}}
    assert cycle(graph, str) is None and set(cycle(graph, layer)) == {"a", "b"}


@pytest.mark.parametrize("group", [str, layer], ids=["modules", "folders"])
def test_there_is_no_cycle(group):
    assert cycle(IMPORTS, group) is None


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_go_one_way(package):
    forbidden = OUTSIDE.union(PACKAGES[PACKAGES.index(package) + 1 :])
    if package != "flowtape":
        forbidden |= {"rich", "argparse"}  # only the application knows of terminals
    modules = [name for name in FILES if name.startswith(f"{package}.")]
    wrong = [(name, found) for name in modules for found in IMPORTS[name] if found.split(".")[0] in forbidden]
    assert modules and set(wrong) <= set(BRIDGES.items())


def test_no_package_patches_a_class_of_a_lower_one():
    program = """
import importlib, sys
def members():
    modules = [module for name, module in sys.modules.items() if name.split(".")[0] in loaded]
    kinds = [kind for module in modules for kind in vars(module).values() if isinstance(kind, type)]
    ours = [kind for kind in kinds if kind.__module__.split(".")[0] in loaded]
    found = {(kind, name): id(member) for kind in ours for name, member in vars(kind).items()}
    return {key: member for key, member in found.items() if key[1] != "__slotnames__"}  # pickle's own note
loaded = []
for package, modules in %r.items():
    before = members()
    for module in modules:
        importlib.import_module(module)
    assert members() == before, package
    loaded.append(package)
"""
    names = [name for name in FILES if name not in BRIDGES]
    modules = {p: [m.removesuffix(".__init__") for m in names if m.startswith(f"{p}.")] for p in PACKAGES}
    subprocess.run([sys.executable, "-c", program % modules], check=True)


def test_a_class_name_has_one_meaning():
    trees = [ast.parse(file.read_bytes()) for file in FILES.values()]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_every_folder_is_a_package_and_types_are_shipped(package):
    folders = {file.parent for file in (ROOT / package).rglob("*.py")}
    assert [folder for folder in folders if not (folder / "__init__.py").exists()] == []
    assert (ROOT / package / "py.typed").exists()


def test_heavy_libraries_wait_until_they_are_used():
    program = f"import sys, {', '.join(PACKAGES)}, blocks.units, flowtape.dispatch; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert ON_FIRST_USE & set(done.stdout.split()) == set()
