"""Every result prints alike, and shows the same in a notebook."""

from xml.etree import ElementTree

import control as ct
import numpy as np
import pytest
from helpers import Ensemble

import ensemble_ctrl as ec

NAME = "$a<b$"
GAIN = ec.blocks.Gain("y", "u", K=ec.blocks.Free(high=-2), name=NAME)


def family():
    return Ensemble([(-1, 1), (1, 1)], parameters=[{NAME: -1}, {NAME: 1}])


def mesh():
    return ec.SparseEnsemble([np.diag([0.75, -3])], [1, 0])


RESULTS = {
    "Bounds": lambda: family().ensemble_lqr().bounds(),
    "Certificate": lambda: family().certify(2),
    "Comparison": lambda: family().compare({NAME: 2}),
    "Design": lambda: ec.ensemble_lqr([(-np.eye(2), np.eye(2))]),
    "DiagramDesign": lambda: ec.tune(family(), GAIN, ec.goals.Poles(max_frequency=1, name=NAME)),
    "GoalReport": lambda: ec.check_goals(
        family(), ct.tf(2, 1), ec.goals.Poles(damping=1, name=NAME)
    ),
    "DynamicDesign": lambda: ec.tune_lqg(family(), 1, 1, 1, 1, order=1),
    "FiniteHorizonDesign": lambda: family().finite_horizon_lqr(timepts=[0, 1]),
    "HautusResult": lambda: Ensemble([(1, 1), (1, 2)]).stabilizability(),
    "LoopReport": lambda: ec.check_loop(family(), 2),
    "Margins": lambda: family().disk_margins(2),
    "Report": lambda: family().evaluate(2),
    "ScheduledDesign": lambda: family().scheduled_lqr(on=NAME),
    "SparseDesign": lambda: mesh().ensemble_lqr(),
    "SparseReport": lambda: mesh().evaluate([2, 0]),
    "StabilityMargin": lambda: ec.stability_margin(lambda a: (a, 1), {"a": (0, 4)}, 2, samples=4),
    "WorstCase": lambda: ec.worst_case(lambda a: (a, 1), {"a": (0, 1)}, 2, samples=4),
}


def test_every_kind_of_result_is_listed():
    results = {name for name in ec.__all__ if hasattr(getattr(ec, name), "__dataclass_fields__")}
    assert results - {"Mode"} == set(RESULTS)


@pytest.mark.parametrize("kind", RESULTS)
def test_a_notebook_shows_the_words_of_the_repr(kind):
    result = RESULTS[kind]()
    page = ElementTree.fromstring(result._repr_html_())
    assert type(result).__name__ == kind
    assert " ".join(page.itertext()).split() == repr(result).split() == str(result).split()
    assert page.tag == {"Certificate": "p", "DiagramDesign": "div"}.get(kind, "table")
    assert "mathjax_ignore" in page.get("class")


@pytest.mark.parametrize(
    ("dt", "words"), [(0, ":"), (0.25, " at dt = 0.25:"), (True, " at dt = True:")]
)
def test_a_title_gives_a_discrete_time_base(dt, words):
    ensemble = Ensemble([ct.ss(0.5, 1, 1, 0, dt)])
    design, horizon = ensemble.ensemble_lqr(), ensemble.finite_horizon_lqr(timepts=[0, dt or 1])
    for result in (design, design.report, horizon):
        assert f" 1 member{words} u = -K" in repr(result)


@pytest.mark.long
def test_designs_and_reports_share_their_names():
    results = {
        kind: make() for kind, make in RESULTS.items() if kind.endswith(("Design", "Report"))
    }
    for kind, result in results.items():
        if kind.endswith("Report"):
            assert (result.stable, type(result.worst_member), result.unstable.size) == (
                True,
                int,
                0,
            )
        else:
            labels = [f"volts{k}" for k in range(result.controller().noutputs)]
            assert result.controller(outputs=labels).output_labels == labels
            assert repr(result).startswith(f"Design by {result.method} for ")


def test_a_report_names_the_members_beyond_a_schedule():
    design = Ensemble.from_function(lambda a: (a, 1), [-1, 0.3]).scheduled_lqr(on="a")
    report = Ensemble.from_function(lambda a: (a, 1), [-2, -1, 0.1 + 0.2, 0.5]).evaluate(design)
    assert report.outside == (0, 3)
    assert "outside range  members 0 and 3: K is held at the edge" in repr(report)
    assert "outside" not in repr(design)
