"""The layout, the docstrings and the manual's examples."""

import ast
import doctest
import graphlib
import importlib
import inspect
import re
import subprocess
import sys

import control as ct
import numpy as np
import pytest
from helpers import ROOT

import ensemble_ctrl as ec

PACKAGE = ROOT / "ensemble_ctrl"
SOURCES = {".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
BASE = """arb arrays cost errors law linalg lyapunov parallel progress spectrum stack storage text
units"""
LEVELS = dict.fromkeys(BASE.split(), 0) | {"riccati": 1, "analysis": 2, "design": 3}
TOP = 4
PUBLIC = {name: getattr(ec, name) for name in ec.__all__ if name != "models"}
PUBLIC |= {f"models.{name}": getattr(ec.models, name) for name in ec.models.__all__}
FLAGS = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS


def imports(module):
    """Return the package's modules and the libraries that a module imports when it runs."""
    ours, libraries = set(), set()
    body = ast.parse(SOURCES[module].read_text()).body
    body = [node for node in body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    for node in (inner for outer in body for inner in ast.walk(outer)):
        if isinstance(node, ast.Import):
            libraries |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.level:
            names = [node.module] if node.module else [alias.name for alias in node.names]
            ours |= {".".join([*module.split(".")[: -node.level], name]) for name in names}
        elif isinstance(node, ast.ImportFrom):
            libraries.add(node.module.split(".")[0])
    return ours, libraries


def level(module):
    return LEVELS.get(module.split(".")[0], TOP)


def test_imports_go_one_way():
    graph = {module: imports(module)[0] for module in SOURCES}
    graphlib.TopologicalSorter(graph).prepare()
    for module, targets in graph.items():
        assert all(level(target) <= level(module) for target in targets), module
        libraries = imports(module)[1]
        assert level(module) == TOP or "control" not in libraries, module
        assert ("slycot" in libraries) == (module == "riccati.slicot"), module


def test_importing_loads_no_heavy_optional_library():
    code = "import sys, ensemble_ctrl; print({'cvxpy', 'flint', 'tqdm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def own_members(cls):
    bases = [base for base in cls.__mro__ if base.__module__.startswith("ensemble_ctrl")]
    return {
        name: getattr(cls, name, None) for base in bases for name in vars(base) if name[0] != "_"
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_is_documented(name):
    item, reference = PUBLIC[name], (ROOT / "docs" / "api.rst").read_text()
    assert re.search(rf"^   {name}$", reference, re.MULTILINE)
    assert ">>>" in item.__doc__
    members = own_members(item) if inspect.isclass(item) else {name: item}
    for function in filter(inspect.isroutine, members.values()):
        if not callable(function):
            continue
        assert ">>>" in function.__doc__, function
        for parameter in set(inspect.signature(function).parameters) - {"self"}:
            assert re.search(
                rf"^ *(\w+, )*\**{parameter}(,| :|$)", function.__doc__, re.MULTILINE
            ), parameter


@pytest.mark.parametrize(
    "module", sorted(name for name in SOURCES if ">>>" in SOURCES[name].read_text())
)
def test_docstring_examples(module):
    names = {"np": np, "ct": ct, "ec": ec}
    result = doctest.testmod(
        importlib.import_module(f"ensemble_ctrl.{module}"), globs=names, optionflags=FLAGS
    )
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize(
    "page", sorted(p.name for p in ROOT.glob("docs/*.rst") if ">>>" in p.read_text())
)
def test_manual_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = str(ROOT / "docs" / page)
    assert not doctest.testfile(
        path, module_relative=False, optionflags=FLAGS, encoding="utf-8"
    ).failed


def test_the_readme_example_runs():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], names)
    assert names["design"].report.stable
    assert abs(names["response"].outputs[0, -1]) < 0.05
