"""The `flowtape` command."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

_ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _put_our_packages_first() -> None:
    """A user's own blocks.py or optimize.py must not hide our package, here or in a worker process."""

    def hides(folder: str) -> bool:
        names = ("ceo", "blocks", "adjoint", "optimize")
        files = (os.path.join(folder, name + end) for name in names for end in (".py", "/__init__.py"))
        return os.path.realpath(folder) != os.path.realpath(_ROOT) and any(map(os.path.exists, files))

    if _ROOT not in sys.path:
        sys.path.append(_ROOT)  # an editable install is otherwise searched after every folder
    sys.path.sort(key=hides)


def _collect_seldom() -> None:
    """Modules and tapes live to the end, and searching them for cycles takes a sixth of a short run."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status: 0 done, 1 no solution, 2 bad input, 130 interrupted."""
    _put_our_packages_first()
    if arguments is None:  # the process is ours
        _collect_seldom()
    try:
        from flowtape.dispatch import dispatch

        return dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    # `python -m` puts the working folder first, which the installed command does not.
    if sys.path[0] == os.getcwd() != _ROOT:
        del sys.path[0]
    sys.exit(main())
