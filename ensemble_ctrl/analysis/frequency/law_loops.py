"""A member with dead time or data under the law ``u = -K [y; z]``."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...problem.law import Law
from ...problem.response import PlantResponse
from ...problem.stack import Stack
from .interconnection import Interconnection, OpenLoop


class LawLoops(NamedTuple):
    """One loop, between three choices of signals."""

    #: From the set points, and then from loads at the controls, to the signals with set points.
    steps: Interconnection
    #: The complementary sensitivities.
    at_controls: Interconnection
    at_sensors: Interconnection

    @classmethod
    def of(
        cls,
        plant: PlantResponse,
        law: Law,
        K: np.ndarray,
        rows: np.ndarray,
        E: np.ndarray,
        G: np.ndarray,
    ) -> LawLoops:
        """The set points r of ``rows @ y`` drive the controller's states by E, and u by G."""
        model, q = plant.model, law.order
        controls = np.eye(model.m)[list(law.controls or range(model.m))]
        sensors = np.eye(model.p)[list(law.sensors or range(model.p))]
        # Each signal is a combination of the states, of which one is idle, and of the inputs.
        ends = np.cumsum([q, 1, len(rows), len(controls), len(sensors), model.p])
        z, idle, r, load, noise, outputs = np.split(np.eye(ends[-1]), ends[:-1])
        y = sensors @ outputs
        u = G @ r - K @ np.vstack([y + noise, z])
        change = law.state_matrix(model.discrete) @ z + E @ r
        change += 0 if law.integral is None else law.integral @ (y + noise)
        decay = 0 if model.discrete else -plant.band[1]
        M = np.vstack([change, decay * idle, rows @ y, -u, -y, controls.T @ (u + load)])[None]
        (A, B), (C, D) = (np.split(part, [q + 1], 2) for part in np.split(M, [q + 1], 1))
        opened = OpenLoop(plant, model, plant.unstable_poles)
        whole = Interconnection.of(opened, Stack(A, B, C, D, np.ones(1), model.dt))
        first, second = len(rows), len(rows) + len(controls)
        return cls(
            whole.part(slice(first), slice(second)),
            whole.part(slice(first, second), slice(first, second)),
            whole.part(slice(second, None), slice(second, None)),
        )
