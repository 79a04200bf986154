"""Tell when errors in A and B blur a conserved mode, so that a design fails or barely succeeds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..numerics.spectrum import eigenvalues, margin
from ..problem.signal_units import INTEGRATING
from ..support.text import shortened
from .conservation_laws import balanced_members, conservation_laws
from .report import Report

#: The accuracies that are tried, and the most members on which they are.
ACCURACIES, MEMBERS = 10.0 ** np.arange(-13, -2), 20
#: A closed-loop pole is nearly marginal within this part of the fastest one's speed. Where nothing
#: has failed and no such mode is expected, a stiff plant is likelier, so `INTEGRATING` holds.
NEARLY_MARGINAL = 1e-4
#: The least factor between the errors and a row of A that is more than errors.
GAP = 1e3


def accuracy_hint(report: Report, failing: Sequence[int] = ()) -> str:
    """Name such modes and the ``unreachable`` that ignores them.

    One must show in the loop of a ``failing`` member, or else of the costliest.
    """
    stack, law, loops = report.stack, report.law, report._loops
    some = np.array(failing[:MEMBERS] or [int(report.cost.argmax())])
    gains = loops.gains[some] if len(loops.gains) > 1 else loops.gains
    poles = eigenvalues(loops.plants.A[some] - loops.plants.B[some] @ gains)
    speeds = np.abs(poles - stack.discrete).max(axis=1, keepdims=True)
    near = NEARLY_MARGINAL if failing or law.unreachable == "ignore" else INTEGRATING
    if not (np.abs(margin(poles, stack.discrete)) <= near * speeds).any():
        return ""

    some = np.union1d(some, np.linspace(0, len(stack) - 1, MEMBERS).astype(int))
    members, d = balanced_members(law.loop(stack).take(some))
    rows = np.abs(stack.A[some] - stack.discrete * np.eye(stack.n)).max(axis=2)
    rows /= np.abs(stack.A[some]).max(axis=(1, 2))[:, None] + np.finfo(float).tiny
    known = conservation_laws(members, d, law.accuracy)[1].sum()
    if conservation_laws(members, d, ACCURACIES[-3])[1].sum() <= known:
        return ""
    found = [conservation_laws(members, d, accuracy) for accuracy in ACCURACIES]
    # Errors of one size blur all the laws, so their number stays the same from there on.
    for accuracy, (modes, counts, _), (_, further, _) in zip(ACCURACIES[1:], found, found[2:]):
        if known < counts.sum() == further.sum():
            # A stiff plant's slow states look like errors too, but they are many, or leave no gap.
            if 2 * counts.max() > stack.n or ((rows > accuracy) & (rows < GAP * accuracy)).any():
                break
            named = [replace(mode, members=tuple(some[list(mode.members)])) for mode in modes]
            return (
                f"To within {accuracy:.0e} of the size of A and B, "
                f"{'; '.join(shortened(list(dict.fromkeys(map(str, named)))))}. If that is a "
                "conserved quantity, and the matrices are no more accurate, as from finite "
                f"differences, leave it out by unreachable={accuracy:.0e}."
            )
    return ""
