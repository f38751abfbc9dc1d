"""The main job, done with an installed flowtape in the working folder. `try-install` runs this."""

import json
import math
import subprocess
import sys
import sysconfig
from importlib import resources
from pathlib import Path

from flowtape.cli.models import commands_for, examples

BEST_RETURN = 121.10876664  # per cent: the optimum of the Williams-Otto plant


def flowtape(*words: str) -> dict:
    """Run the installed command, which must succeed, and return its JSON."""
    command = [str(Path(sysconfig.get_path("scripts"), "flowtape")), *words, "--json"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


for package in ("ceo", "blocks", "adjoint", "optimize", "flowtape"):
    marker = resources.files(package) / "py.typed"
    assert marker.is_file() and str(marker).startswith(sys.prefix), marker

flowtape("examples", "williams-otto")
flowtape("check", "williams_otto.py")
best = flowtape("optimize", "williams_otto.py", "--report", "report.html")
assert math.isclose(best["criterion"], BEST_RETURN, rel_tol=1e-7), best
assert "<svg" in Path("report.html").read_text(encoding="utf-8")
flowtape("graph", "williams_otto.py", "--expand", "reactor", "--output", "plant.png")
assert Path("plant.png").read_bytes().startswith(b"\x89PNG")

if "--examples" in sys.argv:
    for name, path in (examples() | examples("toml")).items():
        for words in commands_for(name, path):
            flowtape(*words, "--report", f"{name}.html")
            page = Path(f"{name}.html").read_text(encoding="utf-8")
            assert "<table>" in page and "Gradient check FAILED" not in page
            print("flowtape", *words)
