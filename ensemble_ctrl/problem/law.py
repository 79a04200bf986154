"""The form of a feedback law: what the gain measures, and its integrators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import EnsembleWarning, warn
from ..numerics.linalg import blocks, inverse
from ..support.storage import Stored
from ..support.text import name_members, shape_text
from .arrays import matrix, one_of, real_array
from .cost import Cost, make_cost, make_covariance
from .stack import Stack, Timebase, is_shared, repeated

#: Relative misfit up to which integrated states count as a combination of the outputs.
MEASURED = 1e-12
#: Relative error of an entry of C that ``ct.linearize`` leaves at trims up to 1e7: it divides the
#: rounding of the trim by its step of 1e-6.
DIFFERENCED = 5e-4
#: Matrices less accurate than this cannot tell a conserved quantity from a slow mode.
ROUGHEST = 1e-3


@dataclass(frozen=True, eq=False)
class Law(Stored):
    """``u = -K [x; z]`` or ``u = -K [y; z]``, where ``integral @ x`` or ``@ y`` drives z.

    The states z are integrators, or with ``dynamics`` those of any controller.
    """

    feedback: str = "state"
    integral: np.ndarray | None = None
    integrates_outputs: bool = False
    #: "ignore" leaves marginal modes that no input reaches out of the cost and the verdict.
    unreachable: str = "raise"
    #: A controller's own A, and how many of its first states come from ``integral_action``.
    dynamics: np.ndarray | None = None
    tracked: int = 0
    #: The plant's inputs and outputs that form the loop, where these are not simply all.
    controls: tuple[int, ...] | None = None
    sensors: tuple[int, ...] | None = None
    #: The parameters that the gain depends on. K is then a stack, with each member's gain, and
    #: for a scheduled diagram so are ``integral`` and ``dynamics``.
    scheduled: tuple[str, ...] = ()
    #: The part of their size to which A and B are accurate, in deciding what to ignore.
    accuracy: float = 0.0

    @property
    def order(self) -> int:
        """The number of states z."""
        return 0 if self.integral is None else self.integral.shape[-2]

    @property
    def integrators(self) -> int:
        """The number of those that come from ``integral_action``, which Q weighs."""
        return self.order if self.dynamics is None else self.tracked

    @property
    def tracked_states(self) -> np.ndarray | None:
        """The combinations of states that ``integral_action`` integrates, if it is on states."""
        if self.integral is None or self.integrates_outputs or not self.integrators:
            return None
        return self.integral[: self.integrators]

    @property
    def formula(self) -> str:
        """The law as results print it: a bare gain's shape does not tell which one is meant."""
        measured = "x" if self.feedback == "state" else "y"
        on = f"({', '.join(self.scheduled)})" * bool(self.scheduled)
        if self.dynamics is not None and self.order:
            return f"u = -C{on} {measured}, of order {self.order}"
        return f"u = -K{on} [{measured}; z]" if self.order else f"u = -K{on} {measured}"

    @property
    def described(self) -> str:
        """The formula, for a result that has no room to name the modes that it ignored."""
        return self.formula + ", ignoring unreachable marginal modes" * (
            self.unreachable == "ignore"
        )

    @property
    def static(self) -> Law:
        """The law without the controller's own states, but with those of ``integral_action``."""
        integral = self.integral[: self.integrators] if self.integral is not None else ()
        return replace(self, integral=np.array(integral) if len(integral) else None, dynamics=None)

    def with_controller(
        self, system: np.ndarray, order: int, discrete: bool = False
    ) -> tuple[Law, np.ndarray]:
        """Return the law and gain of ``[[A, B], [C, D]]``, which also reads our integrators."""
        q, (own, direct) = self.order, np.split(system, [order], axis=-2)
        A, B, on_integrators = np.split(own, [order, system.shape[-1] - q], axis=-1)
        K = np.roll(direct, -order, axis=-1)
        if not order:
            return self, K
        dynamics = blocks(
            [[self.state_matrix(discrete), np.zeros((q, order))], [on_integrators, A]]
        )
        integral = B if self.integral is None else np.vstack([self.integral, B])
        measured = self.feedback == "output"
        return replace(
            self, integral=integral, integrates_outputs=measured, dynamics=dynamics, tracked=q
        ), K

    def system_matrix(self, K: np.ndarray) -> np.ndarray:
        """Undo `with_controller`."""
        if self.dynamics is None or self.integral is None:
            return K
        q = self.tracked
        own = [self.dynamics[..., q:, q:], self.integral[..., q:, :], self.dynamics[..., q:, :q]]
        return np.block([own, [np.roll(K, self.order - q, axis=-1)]])

    def take(self, members: np.ndarray | int) -> Law:
        """Return the law of some members, or of one."""
        if self.dynamics is None or self.integral is None or self.dynamics.ndim == 2:
            return self
        return replace(self, integral=self.integral[members], dynamics=self.dynamics[members])

    @property
    def reads_integrators(self) -> bool:
        """Whether the controller's other states read those of ``integral_action``."""
        q = self.integrators
        return self.dynamics is not None and bool(self.dynamics[..., q:, :q].any())

    def shifted(self, K: np.ndarray, X: np.ndarray) -> tuple[Law, np.ndarray]:
        """Return the same feedback in the states ``w + X z``: z are the integrators, w the rest."""
        assert self.dynamics is not None
        q, identity = self.integrators, np.eye(self.order)
        change = np.pad(X, ((q, 0), (0, len(X))))
        dynamics = (identity + change) @ self.dynamics @ (identity - change)
        direct, on_states = np.split(K, [K.shape[1] - self.order], axis=1)
        law = replace(self, dynamics=dynamics, integral=(identity + change) @ self.integral)
        return law, np.hstack([direct, on_states @ (identity - change)])

    def set_points(self, sensors: int, reference: bool) -> tuple[np.ndarray, list[int]]:
        """Return the signals that have set points, as rows, and the place of each integrator's.

        The rows combine the states where those are integrated. Otherwise they combine the sensors:
        first each alone, and then, with ``reference``, any sums of several that are integrated.
        """
        if (tracked := self.tracked_states) is not None:
            return tracked, list(range(len(tracked)))
        rows, places = list(np.eye(sensors)), []
        integrated = self.integral if reference and self.integral is not None else ()
        for row in integrated[: self.integrators]:
            if np.count_nonzero(np.abs(row) > MEASURED * np.abs(row).max()) == 1:
                places.append(int(np.abs(row).argmax()))
            else:
                places.append(len(rows))
                rows.append(row)
        return np.array(rows), places

    def ignoring(self, unreachable: object) -> Law:
        """Return the law that ignores unreachable modes, if that is asked for."""
        if isinstance(unreachable, str) and unreachable in ("raise", "ignore"):
            return replace(self, unreachable=unreachable) if unreachable == "ignore" else self
        if not (isinstance(unreachable, float | np.floating) and 0 < unreachable <= ROUGHEST):
            raise ValueError(
                "unreachable must be one of 'raise' and 'ignore', or the relative accuracy of A "
                f"and B, a positive number up to {ROUGHEST:g}, not {unreachable!r}"
            )
        return replace(self, unreachable="ignore", accuracy=float(unreachable))

    def timebase(self, stack: Stack) -> Timebase:
        """Return the controller's time base. States make an unspecified one continuous."""
        return 0 if stack.dt is None and self.order else stack.dt

    def state_matrix(self, discrete: bool) -> np.ndarray:
        """Return the controller's own A."""
        return np.eye(self.order) * discrete if self.dynamics is None else self.dynamics

    def loop(self, stack: Stack) -> Stack:
        """Return the members from the controls to the sensors."""
        if self.controls is None and self.sensors is None:
            return stack
        u, y = (slice(None) if at is None else list(at) for at in (self.controls, self.sensors))
        return replace(stack, B=stack.B[..., u], C=stack.C[:, y], D=stack.D[:, y][..., u])

    def on_all_signals(self, stack: Stack, K: np.ndarray) -> tuple[Law, np.ndarray]:
        """Return the same feedback as one on all inputs and outputs, zero for the others."""
        law = self
        if self.sensors is not None:
            picked = np.eye(stack.p)[list(self.sensors)]
            K = np.block([K[..., : len(picked)] @ picked, K[..., len(picked) :]])
            law = replace(law, integral=None if self.integral is None else self.integral @ picked)
        if self.controls is not None:
            K = np.eye(stack.m)[:, list(self.controls)] @ K
        return replace(law, controls=None, sensors=None), K

    def augment(self, stack: Stack) -> Stack:
        """Return the `loop`, with z appended to each member's states and outputs."""
        stack = self.loop(stack)
        if self.integral is None:
            return stack
        n, q = stack.n, self.order

        def padded(M: np.ndarray, columns: int) -> np.ndarray:
            return np.pad(M, ((0, 0), (0, q), (0, columns)))

        A, B, C, D = padded(stack.A, q), padded(stack.B, 0), padded(stack.C, q), padded(stack.D, 0)
        if self.integrates_outputs:
            A[:, n:, :n], B[:, n:] = self.integral @ stack.C, self.integral @ stack.D
        else:
            A[:, n:, :n] = self.integral
        A[:, n:, n:] = self.state_matrix(stack.discrete)
        C[:, stack.p :, n:] = np.eye(q)
        return replace(stack, A=A, B=B, C=C, D=D)

    def require_affine(self, augmented: Stack, K: np.ndarray, caller: str) -> None:
        """Refuse loops that do not mix as the members' matrices do."""
        if augmented.unused is not None:
            raise ValueError(
                f"{caller} mixes the members' matrices, so it needs them in the same states, "
                "not as transfer functions or of different orders; use worst_case"
            )
        if self.feedback == "output" and not is_shared(K @ augmented.D):
            raise ValueError(
                f"{caller} needs D = 0 under output feedback, or the same D on every member, or "
                "a strictly proper controller: the loop is not affine in D"
            )

    def loop_gains(self, augmented: Stack, K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the stacks G and H with which ``u = -K (measurement) + v`` is ``-G x + H v``."""
        members, identity = len(augmented), np.eye(augmented.m)
        if self.feedback == "state":
            return repeated(K, members), repeated(identity, members)
        H = inverse(identity + K @ augmented.D)
        if (bad := np.flatnonzero(np.isnan(H).any(axis=(1, 2)))).size:
            raise ValueError(f"the loop is ill-posed: I + K D is singular for {name_members(bad)}")
        return H @ K @ augmented.C, H

    def well_posed(self, augmented: Stack, K: np.ndarray) -> bool:
        """Tell whether ``u = -K (measurement)`` determines u on every member."""
        if self.feedback == "state" or not augmented.D.any():
            return True
        return bool(np.isfinite(inverse(np.eye(augmented.m) + K @ augmented.D)).all())

    def gain_shape(self, stack: Stack) -> tuple[int, int]:
        """Return the shape of K for these members."""
        stack = self.loop(stack)
        return stack.m, (stack.n if self.feedback == "state" else stack.p) + self.order

    def make_gain(self, K: object, stack: Stack, name: str = "K") -> np.ndarray:
        """Validate a gain for these members. The scalar 0 stands for the open loop."""
        shape = self.gain_shape(stack)
        if np.isscalar(K) and K == 0:
            return np.zeros(shape)
        return matrix(K, name, shape, f"inputs by {self._and_integrators(self.feedback + 's')}")

    def make_cost(self, Q: object, R: object, N: object, stack: Stack) -> Cost:
        """Validate cost weights on the states and the integrators. Other states z cost nothing."""
        states = self._and_integrators("states")
        cost = make_cost(Q, R, N, stack.n + self.integrators, self.loop(stack).m, states)
        return cost.padded(self.order - self.integrators)

    def make_covariance(self, x0: object, stack: Stack) -> np.ndarray:
        """Validate an initial state or its covariance. States z but integrators start at zero."""
        covariance = make_covariance(x0, stack.n, self.integrators)
        return (
            np.pad(covariance, (0, rest)) if (rest := self.order - self.integrators) else covariance
        )

    def _and_integrators(self, signals: str) -> str:
        return f"{signals} and integrators" if self.integrators else signals


def make_law(
    stack: Stack,
    feedback: str,
    integral_action: object,
    unreachable: object,
    outputs: Sequence[str],
) -> Law:
    """Validate the kind of feedback, and the integral action, which may name ``outputs``."""
    return _law(stack, feedback, integral_action, outputs).ignoring(unreachable)


def _law(stack: Stack, feedback: str, integral_action: object, outputs: Sequence[str]) -> Law:
    on_outputs = one_of(feedback, "feedback", ("state", "output")) == "output"
    if integral_action is None:
        return Law(feedback)
    named = [integral_action] if isinstance(integral_action, str) else integral_action
    if isinstance(named, list | tuple) and named and all(isinstance(x, str) for x in named):
        rows = [outputs.index(one_of(name, "integral_action", outputs)) for name in named]
        if on_outputs:
            return Law(feedback, np.eye(stack.p)[rows], integrates_outputs=True)
        if stack.D[:, rows].any() or not _alike(stack.C[:, rows], stack.C[:1, rows]).all():
            raise ValueError(
                f"integral_action names {list(named)}, but a state gain can integrate only outputs "
                'that are the same sum of states on all members; pass feedback="output"'
            )
        return Law(feedback, stack.C[0, rows])

    integral = np.atleast_2d(real_array(integral_action, "integral_action"))
    widths = (stack.n, stack.p) if on_outputs else (stack.n,)
    if integral.ndim != 2 or not len(integral) or integral.shape[1] not in widths:
        columns = f"state ({stack.n})" + (f" or output ({stack.p})" if on_outputs else "")
        raise ValueError(
            f"integral_action must have a row per integrator and a column per {columns}, "
            f"but it is {shape_text(integral.shape)}"
        )
    if integral.shape[1] != stack.n:
        return Law(feedback, integral, integrates_outputs=True)
    if not on_outputs:
        return Law(feedback, integral)
    if stack.p == stack.n and not _unambiguous(integral, stack):
        warn(
            "the columns of integral_action are taken as the states, but there are as many "
            f"outputs. To integrate outputs, name them, as in integral_action={[outputs[0]]}.",
            EnsembleWarning,
        )
    # An output controller can only integrate what it measures.
    mixing = _from_outputs(integral, stack)
    return Law(feedback, integral) if mixing is None else Law(feedback, mixing, True)


def _unambiguous(integral: np.ndarray, stack: Stack) -> bool:
    """Tell whether each row means the same on states and on outputs, or is a row of C."""
    same = _alike(integral @ stack.C, integral).all(axis=(0, 2))
    row_of_c = _alike(stack.C[:, None], integral[:, None]).all(axis=(0, 3))
    return bool((same | np.any(row_of_c, axis=1)).all())


def _from_outputs(integral: np.ndarray, stack: Stack) -> np.ndarray | None:
    """Return M with ``M y = integral @ x`` on every member, if there is one."""
    if stack.D.any():
        return None
    C = stack.C[:1] if is_shared(stack.C) else stack.C
    seen, wanted = np.hstack(list(C)), np.tile(integral, len(C))
    mixing = wanted @ np.linalg.pinv(seen)
    return mixing if _alike(mixing @ seen, wanted).all() else None


def _alike(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.isclose(found, wanted, rtol=DIFFERENCED, atol=MEASURED * np.abs(wanted).max())
