"""One step of a controller behind its limits. `files.c_templates` has the same steps in C."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import control as ct
import numpy as np

from ...numerics.settings import default_errors
from ..controller import Controller
from ..signal_names import numbered
from .anti_windup import AntiWindup
from .bumpless import Bumpless


class _State(NamedTuple):
    """The controller's own, and any last outputs, whether there are such, and `Bumpless`'s rest."""

    z: np.ndarray
    last: np.ndarray
    running: np.ndarray
    remainder: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class LimitedController:
    """``bounds`` has the least outputs above the largest, and ``steps`` the same for their changes.

    With ``bumpless`` the controller has a manual mode.
    """

    controller: Controller
    bounds: np.ndarray | None = None
    steps: np.ndarray | None = None
    windup: AntiWindup | None = None
    bumpless: Bumpless | None = None

    def system(self) -> ct.NonlinearIOSystem:
        """Return it for python-control, which gets a plain system if there is nothing to add."""
        controller = self.controller
        if self.bounds is None and self.steps is None and not self.bumpless:
            return controller.system()
        inputs = list(controller.inputs)
        if self.bumpless:
            for name in ("manual", *(f"manual_{output}" for output in controller.outputs)):
                while name in (*inputs, *controller.outputs):
                    name = f"_{name}"
                inputs.append(name)
        states = [name for part in self._state_names for name in part]
        return ct.NonlinearIOSystem(
            self._update if states else None,
            self._output,
            inputs=inputs,
            outputs=list(controller.outputs),
            dt=controller.dt,
            name=controller.name,
            **{"states": states} if states else {},
        )

    @property
    def _state_names(self) -> list[tuple[str, ...]]:
        m, limited = len(self.controller.outputs), self.steps is not None
        remainder = numbered("remainder", m * bool(self.bumpless))
        last, running = numbered("last", m * limited), ("running",) * limited
        return [self.controller.states, last, running, remainder]

    @default_errors()
    def _update(self, t: float, x: np.ndarray, inputs: np.ndarray, params: object) -> np.ndarray:
        return np.concatenate(self._step(x, inputs)[1])

    @default_errors()
    def _output(self, t: float, x: np.ndarray, inputs: np.ndarray, params: object) -> np.ndarray:
        return self._step(x, inputs)[0]

    def _clipped(self, u: np.ndarray) -> np.ndarray:
        return u if self.bounds is None else np.clip(u, *self.bounds)

    def _step(self, x: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, _State]:
        """Return the outputs and the next state."""
        controller, ends = self.controller, np.cumsum(list(map(len, self._state_names)))
        z, last, running, remainder = np.split(np.ravel(x)[: ends[-1]].astype(float), ends[:-1])
        own, manual = np.split(np.ravel(inputs).astype(float), [len(controller.inputs)])
        e, terms, base = controller.read(own)
        A, B, C, D = controller.summed(terms)
        rates, u = A - np.eye(len(A)), base + D @ e
        if self.bumpless and manual[0] > 0.5:
            last, running = self._clipped(manual[1:]), np.ones(len(running))
            z = self.bumpless.states(np.vstack([C, rates]), np.append(u - last, B @ e))
            remainder = last - (u + C @ z)
        u, change = u + C @ z, rates @ z + B @ e
        if self.bumpless:
            u, remainder = u + remainder, (1 - self.bumpless.fade) * remainder
        out = self._clipped(u)
        if self.steps is not None:
            start = last if running[0] else self._clipped(base)
            out = np.clip(out, *(start + self.steps))
        if self.windup:
            change = self.windup.changed(change, terms, u, out)
        last = out[: len(out) * len(running)]
        return out, _State(z + change, last, np.ones(len(running)), remainder)
