"""The paths under which earlier releases kept their modules. Pickles name classes by them."""

from __future__ import annotations

import importlib
import sys
import types

#: Every module that defined a public name, or the class of a public attribute, and its place now.
MOVED = {
    "cost": "problem.cost",
    "functions": "api.functions",
    "law": "problem.law",
    "margins": "systems.margins",
    "results": "api.static_design",
    "robust": "api.robust",
    "stack": "problem.stack",
    "statesp": "api.statesp",
    "time_varying": "api.finite_horizon_design",
}


def install_aliases() -> None:
    """Make each old path import as the module that took its place."""
    for old, new in MOVED.items():
        module = importlib.import_module(f".{new}", __package__)
        sys.modules[f"{__package__}.{old}"] = module
        setattr(sys.modules[__package__], old, module)
    # The methods of these former base classes pickled under their names.
    for old, base in (("checks", "Checks"), ("family", "Family")):
        module = sys.modules[f"{__package__}.{old}"] = types.ModuleType(old)
        setattr(module, base, sys.modules[f"{__package__}.statesp"].EnsembleStateSpace)
