"""The index in a name such as "run.y[1:, 0]"."""

import ast
import re

# Its entries may be lists themselves, as in "run.y[:, [0, 2]]".
TRAILING_INDEX = re.compile(r"\[(?:[^\[\]]|\[[^\[\]]*\])*\]$")


def _entry(node: ast.expr | None) -> object:
    if isinstance(node, ast.Slice):
        return slice(_entry(node.lower), _entry(node.upper), _entry(node.step))
    if isinstance(node, ast.Tuple):
        return tuple(map(_entry, node.elts))
    return None if node is None else ast.literal_eval(node)


def parsed_index(text: str) -> object:
    """What NumPy takes for a text such as "[1:, 0]". Raises `ValueError` if it is no index."""
    try:
        tree = ast.parse(f"_{text}", mode="eval").body
    except SyntaxError as error:
        raise ValueError(text) from error
    if not isinstance(tree, ast.Subscript):
        raise ValueError(text)
    return _entry(tree.slice)
