"""What a user should know of a stable loop before it meets hardware."""

import numpy as np

from ..numerics.spectrum import ROUNDING, eigenvalues, margin
from ..problem.law import Law
from ..problem.stack import Stack
from ..support.text import name_members
from .reports.report import Report

#: The part of what the data allow at which they count as limiting a design.
NEARLY = 0.9


def direct_loop_notes(loop: Stack, K: np.ndarray) -> tuple[str, ...]:
    """Return a caution if ``u = -K y`` closes a loop through D that the least delay would upset."""
    if not loop.D.any():
        return ()
    members = np.flatnonzero((np.abs(eigenvalues(K @ loop.D)).max(axis=1) >= 1) & loop.rational)
    if not members.size:
        return ()
    return (
        f"The loop gain through the plant's D is one or more on {name_members(members)}, so any "
        "delay destabilizes the loop. Add the sensor's or the actuator's lag to the model.",
    )


def data_notes(report: Report) -> tuple[str, ...]:
    """Return a caution if a design goes as far as the data of a member allow."""
    for member in np.flatnonzero(report.stack.measured).tolist():
        loop = report._figures.exact(member).steps
        if (doubts := loop.doubts).max() > NEARLY:
            omega, end = loop.swept_omega[doubts.argmax()], loop.plant.end
            fault = f"end at {end:.4g}" if omega >= end else f"are coarse or noisy near {omega:.4g}"
            return (
                f"The data of member {member} limit this design: they {fault}. Better data there "
                "may allow a better controller.",
            )
    return ()


def unstable_controller_notes(law: Law, discrete: bool) -> tuple[str, ...]:
    """Return a caution if the controller is unstable by itself."""
    A = law.state_matrix(discrete)[..., law.integrators :, law.integrators :]
    if not A.size or margin(np.linalg.eigvals(A), discrete).min() >= -ROUNDING * np.abs(A).max():
        return ()
    return (
        "The controller is unstable by itself. The loop holds it, but its states diverge while an "
        "actuator saturates or a sensor is lost.",
    )
