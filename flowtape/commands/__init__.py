"""The commands. Each is a module with `configure(parser)` and `run(arguments) -> Outcome`.

A module is imported only when its command is used. Its docstring is the command's help.
"""

COMMANDS = {
    "examples": "list the bundled examples, or copy one here",
    "simulate": "find the steady state, its gradient and its shadow prices",
    "check": "compare the exact gradient with finite differences",
    "graph": "draw the flowsheet",
    "optimize": "find the best decisions, from one start or from many",
    "sweep": "simulate or optimise over a range of values",
    "coordinate": "optimise a plant part by part",
    "sequence": "find the best sequence of distillation columns",
    "network": "choose the connections of a plant",
    "fit": "fit pyrolysis kinetics, or your own model, to measurements",
}
