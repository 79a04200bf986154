"""Signatures show every keyword with its type, and the function forms match the methods."""

import collections
import inspect
import re
import runpy
import typing
from pathlib import Path

import pytest
from helpers import Ensemble

import ensemble_ctrl as ec
from ensemble_ctrl.api.results.base_design import BaseDesign
from ensemble_ctrl.api.results.checked_design import CheckedDesign

DESIGNS = [name for name in vars(Ensemble) if name.endswith("_lqr")]
ROUTINES = [item for item in vars(ec).values() if inspect.isfunction(item)] + [
    getattr(cls, name)
    for cls in (
        Ensemble,
        ec.Design,
        ec.DynamicDesign,
        ec.ScheduledDesign,
        BaseDesign,
        CheckedDesign,
        ec.SparseDesign,
        ec.FiniteHorizonDesign,
        ec.SparseEnsemble,
        ec.ReducedEnsemble,
    )
    for name in vars(cls)
    if name[0] != "_" and inspect.isroutine(getattr(cls, name)) and callable(getattr(cls, name))
]


def parameters(routine, *left_out):
    return [p for p in inspect.signature(routine).parameters.values() if p.name not in left_out]


@pytest.mark.parametrize("routine", ROUTINES, ids=lambda routine: routine.__qualname__)
def test_every_parameter_has_a_name_and_a_type(routine):
    hints = typing.get_type_hints(routine)
    for parameter in parameters(routine, "self"):
        if parameter.name != "values":  # a schedule's variables have the user's names
            assert parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        assert hints[parameter.name] not in (typing.Any, object)  # noqa: TID251


@pytest.mark.parametrize("name", DESIGNS)
def test_a_function_form_hands_on_every_argument_of_its_method(name, monkeypatch):
    function, wanted = getattr(ec, name), parameters(getattr(Ensemble, name), "self")
    assert parameters(function, "systems", "weights", "parameters") == wanted
    signature = inspect.Signature(wanted)
    monkeypatch.setattr(
        Ensemble, name, lambda self, *a, **k: (self.weights, signature.bind(*a, **k).arguments)
    )
    given = {parameter.name: object() for parameter in wanted}
    weights, received = function([(1, 1), (2, 1)], weights=[1, 3], **given)
    assert weights.tolist() == [0.25, 0.75]
    assert received == given


def test_robust_lqr_takes_every_option_of_tuning():
    own = "plant", "ranges", "samples", "seed", "n_jobs", "max_rounds"
    assert parameters(ec.robust_lqr, *own) == parameters(Ensemble.tune_lqr, "self")


def test_scheduled_lqr_takes_every_option_of_tuning():
    own = "on", "degree", "basis"
    assert parameters(Ensemble.scheduled_lqr, *own) == parameters(Ensemble.tune_lqr)


@pytest.mark.parametrize("name", ["plants", "systems", "ensemble"])
def test_the_members_go_by_any_of_their_names(name):
    members = {name: [(-0.75, 1)]}
    assert pytest.approx(0.5) == ec.ensemble_lqr(**members).K
    for gain in ("K", "controller"):
        assert ec.check_loop(**members, **{gain: 1}).stable
    for function in filter(inspect.isfunction, vars(ec).values()):
        if (first := parameters(function)[0].name) in {"plants", "systems", "ensemble"} - {name}:
            with pytest.raises(TypeError, match=f"{name} is another name for {first}"):
                function([], **members)


def test_a_name_has_one_default():
    defaults = collections.defaultdict(set)
    for routine in ROUTINES:
        for parameter in parameters(routine):
            if parameter.default not in (parameter.empty, None):  # None leaves it to the call
                defaults[parameter.name].add(parameter.default)
    # The method of sampling parameters is not that of sampling time. Goals hold for the worst.
    assert {name for name, values in defaults.items() if len(values) > 1} == {"method", "objective"}


def test_every_tuner_lists_the_options_in_one_order():
    order = [parameter.name for parameter in parameters(Ensemble.tune_lqr)]
    for routine in ROUTINES:
        if routine.__name__.startswith("tune_"):
            own = [p.name for p in parameters(routine, "integral_action") if p.name in order]
            assert own == sorted(own, key=order.index), routine.__qualname__


@pytest.mark.parametrize("plot", [ec.plot_step, ec.plot_bode, ec.plot_nyquist])
def test_the_loop_plots_take_what_check_loop_does(plot):
    wanted = parameters(ec.check_loop, "progress", *["reference"] * (plot is not ec.plot_step))
    assert [p.name for p in parameters(plot)[:2]] == [p.name for p in wanted[:2]]
    assert [p for p in parameters(plot) if p in wanted] == wanted[2:]  # only it takes a mesh


def test_no_parameter_is_described_twice():
    descriptions = collections.Counter(
        text
        for routine in ROUTINES
        for section in re.findall(r"Parameters\n-+\n(.*?)\n\n", inspect.getdoc(routine), re.DOTALL)
        for text in re.findall(r"(?:^    .*\n?)+", section, re.MULTILINE)
        if len(text.split()) > 4 and "`" not in text
    )
    assert [text for text, times in descriptions.items() if times > 1] == []


def test_the_ensemble_has_one_base_of_ours():
    assert [cls.__name__ for cls in Ensemble.__mro__[1:3]] == ["ExtendedSystem", "StateSpace"]


@pytest.mark.long
def test_the_type_checked_script_runs():
    assert runpy.run_path(Path(__file__).with_name("typed_script.py"))["first"].nmembers == 1
