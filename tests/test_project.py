"""The docstrings and the manual's examples."""

import doctest
import importlib
import inspect
import re
import subprocess
import sys
import tomllib

import control as ct
import numpy as np
import pytest
from helpers import ROOT

import ensemble_ctrl as ec

PACKAGE = ROOT / "ensemble_ctrl"
SOURCES = {".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
MODULES = "models", "blocks", "goals"
PUBLIC = {name: getattr(ec, name) for name in ec.__all__ if name not in MODULES}
for module in MODULES:
    PUBLIC |= {f"{module}.{x}": getattr(vars(ec)[module], x) for x in vars(ec)[module].__all__}
FLAGS = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS


def test_the_manual_and_the_tests_follow_the_layers():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    layers = [
        name.split()[0] for name in settings["tool"]["importlinter"]["contracts"][0]["layers"]
    ]
    page = (ROOT / "docs" / "contributing.rst").read_text().split("A new block or goal")[0]
    rows = re.findall(r"\* - ``(\w+)``\n.*\n +- ``([\w.]+)``", page)
    assert [folder for folder, _ in rows] == [name for name in layers if (PACKAGE / name).is_dir()]
    for folder, start in rows:
        assert f"{folder}.{start}" in SOURCES


@pytest.mark.parametrize(
    "folder", sorted({p.parent for p in SOURCES.values()}), ids=lambda p: p.name
)
def test_a_folder_is_small_and_has_its_tests(folder):
    assert len(list(folder.glob("*.py"))) <= 16
    assert any((ROOT / "tests" / folder.relative_to(PACKAGE)).glob("test_*.py"))


def test_importing_loads_no_heavy_optional_library():
    heavy = {"cvxpy", "flint", "h5py", "joblib", "pandas", "tqdm"}
    code = f"import sys, ensemble_ctrl; print({heavy} & set(sys.modules))"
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
def test_docstring_examples(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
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


def test_examples_fit_their_pages():
    """A docstring's examples are set in a smaller font than the manual's."""
    for paths, columns in ((ROOT.glob("docs/*.rst"), 86), (SOURCES.values(), 88)):
        for path in paths:
            code = re.findall(r"^ *((?:>>>|\.\.\.) .*)", path.read_text(), re.MULTILINE)
            assert [line for line in code if len(line) > columns] == [], path


def test_the_readme_example_runs():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], names)
    assert names["design"].report.stable
    assert abs(names["response"].outputs[0, -1]) < 0.05
