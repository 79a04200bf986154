"""A PID controller in parallel form, with set-point weights, for one signal or several."""

import copy
from collections.abc import Collection
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from ..diagram.signals import expanded, read_signals
from ..problem.arrays import one_of
from ..problem.schedules.formula import Symbol
from ..systems.signal_names import numbered
from .parameter import Parameter, Setting
from .structure import make_structure
from .tunable import Entries, Signals, Tunable, Values, real_gain

#: Unless Tf is given, the derivative's filter is this many times faster than ``Td = kd / kp``.
FILTER = 10
#: The share of starts whose kp opposes the other gains, as a lightly damped plant may need.
OPPOSED = 0.25


class PID(Tunable):
    """``kp + ki / s + kd s / (Tf s + 1)`` on its input, with no implied minus sign.

    With a `reference` r the input is the measurement y, and the output is::

        kp (b r - y) + ki (r - y) / s + kd s (c r - y) / (Tf s + 1)

    For sampled plants s is the backward difference, as in `~ensemble_ctrl.tune_pid`. For several
    signals the gains are matrices, and b and c have an entry for each input.

    Parameters
    ----------
    inputs, outputs, name
        As in `Gain`.
    kind : {"pid", "pi", "pd", "p"}, optional
        The terms that it has.
    kp, ki, kd, b, c : float, array_like, Free or None, optional
        A value to hold, or None or `Free` to tune it.
    Tf : float, Free or None, optional
        The time constant of the derivative's filter. None is ``|kd / (10 kp)|``, and for matrices a
        tenth of the spectral radius of ``pinv(kp) @ kd``.
    reference : str or list of str, optional
        The set point of each input.
    free : array_like of bool, optional
        Which input may act on which output, in the gains that are tuned.

    Examples
    --------
    >>> design = ec.tune(
    ...     ct.tf(1, [1, 3, 3, 1]), ec.blocks.PID("y", "u", reference="r", kind="pi"),
    ...     ec.goals.Step("u", "y", target=0, iae=1),
    ...     ec.goals.LoopMargins("u", sensitivity=1.4))
    >>> [round(design.blocks["PID"].parameters[gain], 2) for gain in ("kp", "ki")]
    [0.63, 0.33]
    """

    _by_input: bool | None = None

    def __init__(
        self,
        inputs: Signals,
        outputs: Signals,
        *,
        kind: Literal["p", "pi", "pd", "pid"] = "pid",
        kp: Setting = None,
        ki: Setting = None,
        kd: Setting = None,
        Tf: Setting = None,
        reference: Signals | None = None,
        b: Setting = 1,
        c: Setting = 1,
        free: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(inputs, outputs, name)
        self.kind, self._free = one_of(kind, "kind", ("p", "pi", "pd", "pid")), free
        self.reference = () if reference is None else read_signals(reference, "reference")
        self._settings = {"kp": kp, "ki": ki, "kd": kd, "Tf": Tf, "b": b, "c": c}

    def _connected(self, name: str, known: Collection[str], dt: float) -> Self:
        """The references become the last inputs."""
        block = super()._connected(name, known, dt)
        references, p = expanded(self.reference, known), len(block.inputs)
        if len(references) == 1 < p and references[0] not in known:
            references = numbered(references[0], p)
        if len({*references} - {*block.inputs}) != p * bool(references):
            raise ValueError(f"for the block {name!r}: reference must name a signal for each input")
        block.inputs += references
        block = block._cut(np.ones(p, dtype=bool), np.ones(len(block.outputs), dtype=bool))
        if block._by_input and "ki" in block._varying:
            raise ValueError(
                f"the block {name!r} has fewer integrators than outputs, so a change of ki would "
                "make those jump. Schedule a PID with one output, and let a Gain share that out"
            )
        return block

    def _read(self) -> dict[str, Parameter]:
        given, shape = dict(self._settings), (len(self.outputs), len(self.inputs))
        mask, found = make_structure(self._free, None, shape).free, {}
        for key in ("kp", "ki", "kd"):
            setting = 0 if given[key] is None and key[1] not in self.kind else given[key]
            found[key] = Parameter.read(setting, key, shape, mask)
            if key[1] not in self.kind and _acting(found[key]).any():
                raise ValueError(f"kind={self.kind!r} has no {key}")
        for key, gain in (("b", "kp"), ("c", "kd")):
            found[key] = Parameter.read(
                given[key], key, shape[1:], _acting(found[gain]).any(axis=0)
            )
            if not self.reference and (found[key].free | (found[key].value != 1)).any():
                raise ValueError(f"{key} weighs the set point, so it needs a reference")
        if not _acting(found["kd"]).any():
            return found | {"Tf": Parameter.read(0, "Tf", ())}
        if given["Tf"] is None and _acting(found["kp"]).any():
            return found
        Tf = Parameter.read(given["Tf"], "Tf", ())
        if given["Tf"] is None or Tf.high <= 0 or Tf.value < 0 or Tf.value + self._dt == 0:
            raise ValueError("the derivative needs a filter: Tf must be positive")
        return found | {"Tf": replace(Tf, low=np.maximum(Tf.low, 0))}

    def _special(self) -> Entries:
        """Without weights, a set point has no direct path to the output."""
        each = np.eye(len(self._parameters["b"].free), dtype=bool)
        return [(key, entry) for key in "bc" for entry in each]

    def _cut(self, inputs: np.ndarray, outputs: np.ndarray) -> Self:
        """Integrate on the side with fewer signals, or a mode would be cut off but not a state."""
        ki = self._parameters["ki"]
        acting = _acting(ki) & outputs[:, None] & inputs.reshape(-1, ki.free.shape[1]).any(axis=0)
        surplus, block = acting.any(axis=1).sum() - acting.any(axis=0).sum(), copy.copy(self)
        block._by_input = bool(surplus > 0) if surplus else self._by_input
        if self._by_input is not None and block._by_input != self._by_input and ki.free.any():
            raise ValueError(
                f"the openings do not suit the coupled integrators of {self.name!r}: open them "
                "only at its inputs or only at its outputs, or give it a diagonal mask"
            )
        return block

    def _simpler(self) -> Self:
        """Under the default filter, the least derivative still has ten times the gain of kp."""
        if "Tf" in self._parameters:
            return self
        block = self._holding([(key, np.array(True)) for key in ("kd", "c")])
        block._parameters = block._parameters | {"Tf": Parameter.read(0, "Tf", ())}
        return self if _acting(block._parameters["kd"]).any() else block

    @staticmethod
    def _lag(values: Values) -> np.ndarray:
        """Return each Tf."""
        if "Tf" in values:
            return values["Tf"]
        kp, kd = np.nan_to_num(values["kp"]), values["kd"]
        if kp.shape[1:] == (1, 1):  # the same, many times as fast
            return np.nan_to_num(np.abs(kd / np.where(kp, kp, np.inf)))[:, 0, 0] / FILTER
        ratios = np.nan_to_num(np.linalg.pinv(kp) @ kd)
        return np.abs(np.linalg.eigvals(ratios)).max(axis=1) / FILTER

    def _matrices(self, values: Values) -> np.ndarray:
        """The states are the integrals and the filtered inputs, for the signals that have any.

        The integrals are those of ``ki e``, or ``_by_input`` of e.
        """
        kp, ki, kd, dt = values["kp"], values["ki"], values["kd"], self._dt
        (rows, m, p), lag = kp.shape, self._lag(values)[:, None, None]
        integrating, filtered = _acting(self._parameters["ki"]), _acting(self._parameters["kd"])
        outputs, inputs, identity = integrating.any(axis=1), integrating.any(axis=0), np.eye(p)
        into, out = ki[:, outputs], np.eye(m)[:, outputs]
        if self._by_input:
            into, out = identity[None, inputs], ki[..., inputs]

        def error(weights: np.ndarray) -> np.ndarray:
            on_r = weights[:, None] * identity
            return np.concatenate([-identity + 0 * on_r, on_r], 2) if self.reference else identity

        r, pick = into.shape[1], identity[filtered.any(axis=0)]
        q, speed = r + len(pick), 1 / np.where((lag + dt != 0) & filtered.any(), lag + dt, np.nan)
        M = np.zeros((rows, q + m, q + len(self.inputs)))
        M[:, :r, q:], M[:, q:, :r] = (dt or 1) * into @ error(np.ones((1, p))), out
        M[:, q:, q:] = kp @ error(values["b"]) + dt * ki @ error(np.ones((1, p)))
        if q > r:
            M[:, r:q, r:q] = -(dt or 1) * speed * np.eye(q - r)
            M[:, r:q, q:] = (dt or 1) * speed * pick @ error(values["c"])
            M[:, q:, r:q] = -speed * kd @ pick.T
            M[:, q:, q:] += speed * kd @ error(values["c"])
        M[:, :q, :q] += bool(dt) * np.eye(q)
        return M

    def _sizes(self, inputs: np.ndarray, outputs: np.ndarray, frequency: float) -> Values:
        gain, one = outputs[:, None] / inputs[: self._parameters["kp"].free.shape[1]], np.ones(())
        times = {"kp": gain, "ki": gain * frequency, "kd": gain / frequency}
        return times | {"Tf": one / (FILTER * frequency), "b": one, "c": one}

    def _drawn(self, response: np.ndarray, frequency: float, random: np.random.Generator) -> Values:
        """Draw the sizes of the integral and the derivative term, beside the proportional one.

        Under the default filter no descent can change the sign of kp alone, so some draws do.
        """
        acting = np.array([_acting(self._parameters[key]) for key in ("kp", "ki", "kd")])
        shape = 10 ** random.uniform([0, -1.5, -1.5], [0, 1, 0.5]) * acting.any(axis=(1, 2))
        if "Tf" not in self._parameters and random.random() < OPPOSED:
            shape[0] *= -shape[1:].max() / FILTER**0.5
        response = response[:, : acting.shape[2]] * (-1 if self.reference else 1)
        gain = real_gain(response / (shape @ [1, -1j, 1j] or 1))
        gain += acting.any(axis=0) * (gain == 0) * (np.abs(gain).max() or 1) / 100
        gains = {"kp": shape[0] * gain, "ki": shape[1] * frequency * gain}
        others = {"Tf": np.array(1 / frequency), "b": random.random(1), "c": random.random(1)}
        return gains | {"kd": shape[2] / frequency * gain} | others

    @staticmethod
    def _completed(values: Values) -> Values:
        found = values | {"Tf": PID._lag(values)}
        return {key: found[key] for key in ("kp", "ki", "kd", "Tf", "b", "c")}

    def _formulas(self, values: dict[str, Symbol]) -> list[Symbol]:
        """The matrices are polynomials in the parameters and in the speed of the filter."""
        if "Tf" in self._parameters:
            return [1 / (values["Tf"] + self._dt)] if "Tf" in values else []
        return (
            [1 / (abs(values["kd"] / values["kp"]) / FILTER + self._dt)] if "kp" in values else []
        )

    def _check_along(self, values: Values) -> None:
        kd, dt = values["kd"].reshape(len(values["kd"]), -1), self._dt
        if "Tf" not in values and not dt and kd.shape[1] == 1 and not kd.min() * kd.max() > 0:
            raise ValueError(
                f"kd of {self.name!r} passes through zero along its schedule, where the default "
                "filter is infinitely fast. Give Tf a value"
            )


def _acting(parameter: Parameter) -> np.ndarray:
    """Tell which entries are not held at zero."""
    return parameter.free | (parameter.value != 0)
