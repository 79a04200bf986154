"""The classical figures of loops around the members of a mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array

from ...analysis.reports.loop_figures import STEP_FIGURES, LoopFigures
from ...analysis.reports.loop_report import LoopReport
from ...errors import IllConditionedError
from ...problem.stack import Stack
from ...sparse.sparse_law import SparseLaw
from ...sparse.sparse_stack import SparseStack
from ...support.text import name_members
from ...systems.responses.improper import excess_degree
from ..gains import Gain
from ..results.sparse_design import SparseDesign
from ..results.static_design import Design
from .sparse_designer import SparseDesigner
from .sparse_gains import read_sparse_gain

#: The relative error of the figures.
TOLERANCE = 1e-3

#: Takes dense members and their controller. Returns their loops, and the way to a report on those.
Check = Callable[[Stack, Gain], tuple[LoopFigures, Callable[[], LoopReport]]]


def mesh_report(
    stack: SparseStack, controller: Gain | SparseDesign, feedback: str | None, check: Check
) -> LoopReport:
    """Judge the full members, and take the figures on a basis that grows until they converge.

    Under dead time, or an improper controller, the verdict comes from that basis too. It has every
    unstable mode exactly.
    """
    bare = isinstance(controller, np.ndarray | list) and np.size(controller) == stack.m * stack.n
    if bare and stack.p == stack.n and feedback is None:
        raise ValueError("controller fits both the states and the sensors; pass feedback")
    if on_states := (bare and feedback != "output") or isinstance(controller, SparseDesign):
        K = read_sparse_gain(controller, stack).sensors
        stack, controller = replace(stack, C=(csc_array(K),)), np.eye(stack.m)
    elif not stack.C or (isinstance(controller, Design) and controller.feedback == "state"):
        raise ValueError(
            "for a SparseEnsemble, controller must read the sensors C, or be a gain on all states"
        )
    assert not isinstance(controller, SparseDesign)
    designer, verdicts = SparseDesigner(stack, None, None, TOLERANCE, 1), list[np.ndarray]()

    def solve(small: Stack) -> LoopReport:
        figures, report = check(small, controller)
        if on_states and figures.law.order:
            raise ValueError("a gain on the states of a SparseEnsemble takes no integral_action")
        judged = np.flatnonzero((figures.delay == 0) & (not excess_degree(controller)))
        if judged.size and not verdicts:
            full = designer.report(SparseLaw(*figures.law.on_all_signals(small, figures.K), None))
            verdicts.append(np.union1d(full.unstable, full.unproven))
        failed = np.intersect1d(verdicts, judged).astype(int)
        vars(figures)["unstable"] = np.union1d(figures.unstable, failed)
        if len(wrong := np.setdiff1d(np.intersect1d(figures.unstable, judged), failed)):
            raise IllConditionedError(
                f"the loop of {name_members(wrong)} is stable, but too sensitive to be reduced"
            )
        return report()

    report = designer.on_reduced(solve, _watched, "a figure of the loop")
    if not on_states:
        return report
    none = dict.fromkeys(STEP_FIGURES, np.nan * report.overshoot)
    return replace(report, law=report.law.replace("K y", "K x"), **none)


def _watched(report: LoopReport) -> np.ndarray:
    """Return finite figures that must converge, each as a matrix of one entry."""
    peaks = report.max_sensitivity, report.max_complementary, report.output_sensitivity
    figures = *peaks, report.disk_margin, 1 + 1 / report.gain_margin, report.rise_time
    return np.nan_to_num(np.concatenate(figures), posinf=0)[:, None, None]
