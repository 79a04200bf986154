"""Check a controller again as it will run: sampled, rounded, and reading before it writes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...analysis.reports.loop_figures import LoopFigures
from ...analysis.reports.report import Report
from ...errors import EnsembleWarning, NoStabilizingGainError, UnstableMemberWarning, warn
from ...files.c_header import PRECISIONS
from ...goals.limits import goals_of
from ...numerics.conditioning import conditioned
from ...problem.arrays import nonnegative, one_of
from ...problem.limits import Limits
from ...problem.stack import Stack
from ...support.text import count, name_members
from ...systems.controller import Controller
from ...systems.discretization import sampled_loops
from ...systems.reading import same_timebase
from .exporting import Target

#: Sampling costs every loop some margin. A limit that it misses by this factor gets a warning.
MISSED = 1.1
ROUNDED = "with its coefficients rounded to float"


def sampled(controller: Controller, dt: object, method: object, target: Target) -> Controller:
    """Validate the options of sampling, and apply them."""
    rule = one_of(method, "method", ("zoh", "tustin"))
    if dt is None:
        target.require_period(controller)
        return controller
    if isinstance(dt, bool) or not (period := nonnegative(dt, "dt")):
        raise ValueError(f"dt must be a positive time, not {dt}")
    if not controller.dt:
        return controller.sampled(period, rule)
    if controller.dt is True or not same_timebase(period, controller.dt):
        raise ValueError(
            f"dt is {period:g}, but the design is in discrete time already, with dt = "
            f"{controller.dt}. Leave dt out, or design again for members sampled at that rate"
        )
    return controller


def check_on_target(
    report: Report, limits: Limits, controller: Controller, exact: np.ndarray | None, target: Target
) -> tuple[list[str], LoopFigures]:
    """Return what was checked in words, and the loops that were.

    Raise if sampling or rounding leaves a member unstable. ``exact`` has the members' scheduling
    variables.
    """
    stack = report.stack if report.stack.responses else report.law.loop(report.stack)
    running = target.rounded(controller)
    p = None if exact is None else exact.astype(PRECISIONS[target.precision])
    changes = [f"sampled at dt = {controller.dt:g}"] if controller.dt and not stack.dt else []
    how = " and ".join(changes + [ROUNDED] * (running is not controller))
    checked = _on_target(report, stack, running, p) if how else report
    advice = f"Try a shorter dt, {'the other method, ' * bool(controller.states)}or a design for "
    advice += "the sampled members"
    rounding = checked.unstable.size and running is not controller
    if rounding and not _on_target(report, stack, controller, exact).unstable.size:
        advice = 'Try precision="double"'
    lines = [verdict(checked.unstable, len(stack), how, advice * report.stable, bool(target.path))]
    lines += [f"Not checked: {report._assumption}."] * bool(report._assumption)
    if checked.unstable.size:
        return lines, checked._figures
    cautions = _missed(checked, replace(limits, max_overshoot=None), how) if how else []
    direct = target.stepwise and controller.dt and stack.D.any()
    if direct and (late := _on_target(report, stack, running, p, read_first=True).unstable).size:
        cautions.append(
            "The members have a direct term D, and the design takes y to show the new u at once. "
            f"Where y is read before u is written, {name_members(late)} will be unstable. Add the "
            "sensor's lag or a step of delay to the model."
        )
    for caution in cautions:
        warn(caution, EnsembleWarning)
    return lines + cautions, checked._figures


def verdict(unstable: np.ndarray, members: int, how: str, advice: str, writing: bool = True) -> str:
    """Return the result of a check in words. A controller changed somehow must be stable."""
    if not unstable.size:
        return f"Checked{f' {how}' * bool(how)}: stable on its {count(members, 'member')}."
    fault = f"the controller leaves {name_members(unstable)} unstable"
    if how:
        advice = advice or "So does the design itself"
        raise NoStabilizingGainError(
            f"{how}, {fault}{', so nothing was written' * writing}. {advice}.", None, unstable
        )
    warn(f"{fault}. Do not use it as it is.", UnstableMemberWarning)
    return f"DO NOT USE: {fault}."


def _on_target(
    report: Report,
    stack: Stack,
    controller: Controller,
    p: np.ndarray | None,
    *,
    read_first: bool = False,
) -> Report:
    """Return the members' loops, built anew from the controller's own matrices."""
    law = report.law if stack.responses else replace(report.law, controls=None, sensors=None)
    delay = report._delay
    measured = controller.width - controller.references
    A, B, C, D = controller.at(np.zeros(0) if p is None else p)
    if controller.states:
        A, B = (A, B) if controller.varying else (controller.A, controller.B)
        integral, integrators = B[..., :measured].copy(), controller.integrators
        law = replace(law, dynamics=A.copy(), integral=integral, tracked=integrators)
    K = controller.sign * np.concatenate([D[..., :measured], C], axis=-1)
    if controller.dt:
        read_first = read_first and law.feedback == "output"
        if law.feedback == "output" and not stack.discrete:  # poor states would ruin the sampling
            A, B, C = conditioned(stack.A, stack.B, stack.C, False)
            stack = replace(stack, A=A, B=B, C=C)
        try:
            with np.errstate(all="ignore"):
                stack, delay = sampled_loops(stack, controller.dt, delay, read_first=read_first)
        except ValueError as error:
            raise ValueError(f"dt is far too long: when sampled, {error}") from None
    (checked := Report(stack, law, K, delay=delay))._require_data()
    return checked


def _missed(report: Report, limits: Limits, how: str) -> list[str]:
    return [
        f"The design has {goal.name}={goal.limit:g}, but {how} it reaches only {figure:.4g}, on "
        f"member {member}. Use a shorter dt, or design for the sampled members."
        for goal in goals_of(limits)
        for member, figure in [goal.worst(report)]
        if goal.ratio(np.array(figure)) > MISSED
    ]
