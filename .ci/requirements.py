"""Print what pyproject.toml requires, one to a line: `requirements.py [--lowest] [PACKAGE...]`.

With `--lowest` each is pinned to its floor. The packages named are added from the extras.
"""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
extras = {
    re.split("[<>=[]", line)[0]: line for lines in project["optional-dependencies"].values() for line in lines
}
for line in project["dependencies"] + [extras[word] for word in sys.argv[1:] if word != "--lowest"]:
    if "--lowest" in sys.argv:
        line = line.replace(">=", "==")
        if "==" not in line:
            sys.exit(f"pyproject.toml gives {line!r} no floor. Add one, as in '{line}>=1.0'.")
    print(line)
