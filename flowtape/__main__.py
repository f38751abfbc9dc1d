"""The `flowtape` command."""

import os
import sys
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status: 0 done, 1 no solution, 2 bad input, 130 interrupted."""
    try:
        from flowtape.cli.dispatch import dispatch

        return dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    # `python -m` puts the working folder first, where a user's blocks.py would hide our package.
    if sys.path[0] == os.getcwd() != os.path.dirname(os.path.dirname(__file__)):
        del sys.path[0]
    sys.exit(main())
