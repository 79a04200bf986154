"""Signal names as users give them, and which signals influence which."""

import difflib
import re
from collections.abc import Collection, Iterable

import numpy as np

from ..numerics.linalg import balanced, closure, inverse
from ..numerics.parallel import by_chunks
from ..numerics.spectrum import ROUNDING, eigenvalues, uncertainty
from ..problem.signal_units import INTEGRATING, PROBE
from ..problem.stack import Stack

#: A pole within so many times its `uncertainty` of the origin is an integrator.
SCATTER = 4


def read_signals(value: object, argument: str) -> tuple[str, ...]:
    """Validate one signal name, or a list of them."""
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise TypeError(f"{argument} must be a signal's name or a list of names, not {value!r}")
    if len(set(names)) < len(names):
        raise ValueError(f"{argument} names a signal twice: {list(names)}")
    return tuple(map(str, names))


def expanded(names: Iterable[str], known: Collection[str]) -> tuple[str, ...]:
    """Let "y" stand for the known signals "y[0]", "y[1]" and so on, as python-control does."""

    def entries(name: str) -> list[str]:
        found = [each for each in known if re.fullmatch(rf"{re.escape(name)}\[\d+\]", each)]
        return sorted(found, key=lambda each: (len(each), each)) if name not in known else []

    return tuple(entry for name in names for entry in entries(name) or [name])


def suggestion(name: str, candidates: Iterable[str], likeness: float = 0.5) -> str:
    """Return a question that names the most similar candidate, if one is that similar."""
    lower = {each.lower(): each for each in candidates if each != name}
    nearest = difflib.get_close_matches(name.lower(), lower, 1, likeness)
    return f" Did you mean {lower[nearest[0]]!r}?" if nearest else ""


def response_sizes(systems: Stack, frequency: float) -> np.ndarray:
    """Return each entry's root mean square over the members, at a frequency in radians per step.

    An entry that is only the rounding of ``C (sI - A)^-1 B`` is zero, in any states.
    """
    if not systems.n:
        return np.abs(systems.D).mean(axis=0)
    if systems.measured.any():
        s = np.array([1j * frequency / systems.period])
        return np.sqrt(np.mean([np.abs(each.at(s)[0]) ** 2 for each in systems.responses], axis=0))
    rates, d = balanced(systems.A - systems.discrete * np.eye(systems.n))
    B, C = systems.B / d[:, None], systems.C * d
    linked = np.abs(C).max(axis=0) @ closure(np.abs(rates).max(axis=0) + np.eye(systems.n))

    def kernel(rates: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        Z = np.nan_to_num(inverse(shifted := frequency * PROBE * np.eye(systems.n) - rates))
        noise = ROUNDING * np.abs(C) @ np.abs(Z) @ np.abs(shifted) @ np.abs(Z) @ np.abs(B)
        return np.where(np.abs(response := C @ Z @ B) > noise, response, 0)

    response = by_chunks(kernel, rates, B, C) * (linked @ np.abs(B).max(axis=0) > 0) + systems.D
    return np.sqrt((np.abs(response) ** 2).mean(axis=0))


def moving_speeds(systems: Stack) -> np.ndarray:
    """Return the speeds, per step, of the poles that are no integrators scattered by rounding."""
    if not systems.n:
        return np.zeros(0)
    rates = balanced(systems.A - systems.discrete * np.eye(systems.n))[0]
    speeds = np.abs(poles := eigenvalues(rates))
    return speeds[
        speeds > np.maximum(SCATTER * uncertainty(rates, poles), INTEGRATING * speeds.max())
    ]


def speed_range(systems: Stack) -> tuple[float, float]:
    """Return the slowest of those, and the largest rate in the balanced A."""
    rates = balanced(systems.A - systems.discrete * np.eye(systems.n))[0] if systems.n else 0
    fastest = float(np.abs(rates).max(initial=0)) or 1.0
    return float(moving_speeds(systems).min(initial=fastest)), fastest


def links(systems: Stack) -> np.ndarray:
    """Tell which inputs influence which outputs, on any member."""
    return sum(response_sizes(systems, speed) for speed in {*speed_range(systems)}) > np.zeros(1)
