"""The problem of `tune_pid` as a diagram, which takes measured members."""

from dataclasses import replace

import numpy as np

from ...analysis.reports.report import Report
from ...blocks.pid import PID
from ...blocks.single_pid import SinglePID
from ...goals.diagram_goal import DiagramGoal
from ...goals.loop_margins import LoopMargins
from ...goals.transients import Step
from ...problem.pid import PidGains
from ...problem.stack import Stack
from ...systems.signal_names import Names
from ..pid import pid_report
from ..request import Request
from ..tuner import Tuned
from .goal_search import tuned_diagram
from .specification import Specification


def pid_from_data(
    stack: Stack, form: SinglePID, request: Request, dependence: str
) -> tuple[PidGains, Report, Tuned]:
    """Return verified gains, their report, and the end of the search; or raise."""
    if request.rate:
        raise ValueError(
            f"decay_rate needs poles, but member {stack.measured.argmax()} is measured; leave it "
            "out, or limit a settling time in tune"
        )
    limits, goals = request.limits, list[DiagramGoal]([Step("u", "y", target=0, iae=1, name="IAE")])
    if limits.max_sensitivity:
        goals.append(LoopMargins("u", sensitivity=limits.max_sensitivity, name="max_sensitivity"))
    if limits.min_disk_margin:
        goals.append(LoopMargins("u", disk=limits.min_disk_margin, name="min_disk_margin"))
    if limits.max_overshoot:
        goals.append(Step("r", "y", overshoot=limits.max_overshoot, name="max_overshoot"))
    block = PID("y", "u", reference="r", kind="pid" if form.derivative else "pi", Tf=form.Tf)
    names, chosen = Names((), ("u",), ("y",)), np.ones((len(goals), len(stack)), dtype=bool)
    specification = Specification.of(stack, names, [block], goals, chosen, 1, (), False)
    found, end = tuned_diagram(specification, replace(request, constraints=()), {}, 1.0)
    gains = PidGains(*(float(found.blocks["PID"].parameters[key]) for key in PidGains._fields))
    return gains, pid_report(stack, form.realized(gains), dependence), end
