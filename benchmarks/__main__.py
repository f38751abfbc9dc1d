"""Run the benchmarks and print their table. A full run also rewrites the pages that show it."""

import argparse
import importlib
import json
import os
import subprocess
import sys
from dataclasses import asdict

from benchmarks import pages
from benchmarks.harness import Row

SUBJECTS = (
    "flowsheets",
    "commands",
    "engine",
    "arrays",
    "methods",
    "searches",
    "scenarios",
    "flash",
    "columns",
    "dynamics",
    "control",
    "pyrolysis",
    "decomposition",
    "sequences",
    "designs",
    "bridges",
)


def measure(subject, quick):
    """Each subject runs in a process of its own, so that none inherits another's threads or caches."""
    command = [sys.executable, "-m", "benchmarks", subject, "--rows"]
    if quick:
        command.append("--quick")
    printed = subprocess.run(
        command,
        cwd=pages.HERE.parent,
        env=os.environ | {"FLOWTAPE_CACHE": "off"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout
    return [Row(**fields) for fields in json.loads(printed.splitlines()[-1])]


def main():
    """Run the subjects named on the command line, or all."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("subjects", nargs="*", metavar="SUBJECT", help=", ".join(SUBJECTS))
    parser.add_argument(
        "--quick", action="store_true", help="small sizes, only to see that all runs and agrees"
    )
    parser.add_argument("--rows", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not set(options.subjects) <= set(SUBJECTS):
        parser.error(f"choose subjects from {', '.join(SUBJECTS)}")
    if options.rows:
        rows = importlib.import_module(f"benchmarks.{options.subjects[0]}").run(options.quick)
        print("\n" + json.dumps([asdict(row) for row in rows], default=float))
        return
    print(pages.machine(), "", *pages.HEADINGS, sep="\n")
    results = {}
    for subject in options.subjects or SUBJECTS:
        results[subject] = measure(subject, options.quick)
        print(*pages.lines(subject, results[subject]), sep="\n", flush=True)
    if not (options.subjects or options.quick):
        pages.publish(results)


if __name__ == "__main__":
    main()
