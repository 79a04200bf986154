"""Read systems, as users pass them, into a stack."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from typing import cast

import control as ct
import numpy as np

from ..errors import AccuracyWarning, warn
from ..numerics.linalg import perturbed
from ..problem.arrays import check_sparse_size, densified, real_array, refuse_matlab_object
from ..problem.fitting import make_stack, make_timebase, make_weights
from ..problem.response import PlantResponse
from ..problem.stack import Stack, Timebase
from ..support.text import count
from .realization import Polynomials, monic, realize
from .signal_names import PREFIXES, Names, common_labels

#: Why a call refuses a member with dead time, or a measured one.
NEEDS_MODEL = (
    "has dead time or is a measured response, but this call needs a rational model. Use tune, "
    "tune_pid, check_goals, check_loop or stability_margin, which take such members"
)


def read_systems(
    systems: object, weights: object = None, argument: str = "systems", *, any_states: bool = False
) -> tuple[Stack, Names]:
    """Stack python-control's or SciPy's systems, or tuples from (A, B) to (A, B, C, D, dt).

    With ``any_states`` only the inputs and outputs matter, so transfer functions and members of
    different orders are read too.
    """
    if isinstance(systems, ct.InputOutputSystem | PlantResponse) or _scipy_kind(systems):
        systems = [systems]
    refuse_matlab_object(systems, argument)
    if type(systems).__name__ == "SparseEnsemble":
        raise TypeError(f"{argument} is a SparseEnsemble; call its methods, or pass its reduce()")
    if isinstance(systems, Mapping | str) or not isinstance(systems, Iterable):
        raise TypeError(f"{argument} must be a list of StateSpace, not {type(systems).__name__}")
    systems = list(systems)
    if not systems:
        raise ValueError(f"{argument} is empty: an ensemble needs at least one member")
    check_sparse_size(systems[0])  # a tuple begins with its A
    unpack = matrices_of if any_states else _unpacked
    read = [unpack(system, f"member {i} of {argument}") for i, system in enumerate(systems)]
    parts = [part[:4] for part in read]
    timed = [(i, cast(Timebase, part[4])) for i, part in enumerate(read) if len(part) == 5]
    named = [(i, system) for i, system in enumerate(systems) if isinstance(system, ct.LTI)]
    unused = None
    if any_states and (len({_order(part) for part in parts}) > 1 or _realized(systems)):
        parts, unused = _filled(parts, argument)
    stack = _stacked(parts, argument)
    weights, dt = make_weights(weights, len(stack)), _timebase(timed, argument)
    stack = Stack(stack.A, stack.B, stack.C, stack.D, weights, dt, unused).with_unused_decaying()
    labels = {
        kind: common_labels(
            kind, ((f"member {i}", getattr(system, f"{kind[:-1]}_labels")) for i, system in named)
        )
        for kind in PREFIXES
        if kind != "states" or unused is None
    }
    return stack, Names.make(stack, **labels)


def read_plant(
    plant: object, argument: str, dt: Timebase = 0, *, any_states: bool = False
) -> tuple[Stack, Names]:
    """Read one system or tuple as a stack of one. If it states no time base, it gets ``dt``."""
    parts = (matrices_of if any_states else _unpacked)(plant, argument)
    stack, names = read_systems([plant], argument=argument, any_states=any_states)
    if len(parts) < 5 or (dt and stack.dt is None):
        stack = replace(stack, dt=dt).with_unused_decaying()
    return stack, names


def matrices_of(system: object, who: str) -> Sequence[object]:
    """Return matrices and perhaps a time base, also of a transfer function or a static gain."""
    if is_transfer_function(system):
        numerators, denominators, dt = _polynomials(system, who)
        matrices, doubtful = realize(numerators, denominators, bool(dt), who)
        if doubtful:
            warn(
                f"the coefficients of {who} do not determine whether its entries share a pole that "
                "is not stable. A copy that no controller can move makes every loop unstable, so "
                "the verdict is in doubt; pass a StateSpace instead.",
                AccuracyWarning,
            )
        return *matrices, dt
    if isinstance(system, ct.StateSpace):
        return system.A, system.B, system.C, system.D, system.dt
    return _unpacked(system, who)


def plain_realization(system: object, who: str) -> tuple[np.ndarray, int, Timebase]:
    """Return ``[[A, B], [C, D]]``, the order and dt, in states that are smooth in any coefficients.

    Each entry of a transfer function gets its own controllable canonical form.
    """
    if isinstance(system, ct.StateSpace):
        return np.block([[system.A, system.B], [system.C, system.D]]), system.nstates, system.dt
    if not is_transfer_function(system):
        return np.atleast_2d(real_array(system, who)), 0, None
    numerators, denominators, dt = _polynomials(system, who)
    ratios = [monic(*ratio, who) for row in zip(numerators, denominators) for ratio in zip(*row)]
    q, shape = sum(len(den) - 1 for _, den in ratios), (len(numerators), len(numerators[0]))
    M, first = np.zeros((q + shape[0], q + shape[1])), 0
    for (i, j), (num, den) in zip(np.ndindex(shape), ratios):
        own, M[q + i, q + j] = slice(first, first + len(den) - 1), num[0]
        if own.stop > first:
            M[own, own] = np.vstack([-den[1:], np.eye(len(den) - 2, len(den) - 1)])
            M[first, q + j], M[q + i, own], first = 1, (num - num[0] * den)[1:], own.stop
    return M, q, dt


def is_transfer_function(system: object) -> bool:
    """Tell whether this is one of python-control's or of SciPy's."""
    return isinstance(system, ct.TransferFunction) or _scipy_kind(system) == "tf"


def require_models(stack: Stack, argument: str) -> None:
    """Refuse members that their matrices only stand in for."""
    if stack.responses:
        raise TypeError(f"member {stack.rational.argmin()} of {argument} {NEEDS_MODEL}")


def is_response(system: object) -> bool:
    """Tell whether this is a member with dead time, or a measured one."""
    return isinstance(system, PlantResponse | ct.FrequencyResponseData)


def _polynomials(system: object, who: str) -> tuple[Polynomials, Polynomials, Timebase]:
    if isinstance(system, ct.TransferFunction):
        return system.num_list, system.den_list, system.dt
    ratio = getattr(system, "to_tf")()  # noqa: B009
    rows, dt = np.atleast_2d(ratio.num), make_timebase(ratio.dt or 0, f"dt of {who}")
    return [[row] for row in rows], [[ratio.den]] * len(rows), dt


def perturbed_system(system: object) -> ct.StateSpace:
    """Realize a transfer function with its last digits changed. Other systems stay as they are.

    Each entry keeps its own poles, so that no merging of them can have changed the response.
    """
    if not is_transfer_function(system):
        return system
    num, den, dt = _polynomials(system, "")
    num, den = ([[perturbed(np.ravel(p)) for p in row] for row in rows] for rows in (num, den))
    matrices = realize(num, den, bool(dt), "", merge=False)[0]
    return ct.StateSpace(*matrices, dt, remove_useless_states=False)


def _order(matrices: Sequence[object]) -> int:
    return len(A) if isinstance(A := matrices[0], Sized) and getattr(A, "shape", None) != () else 1


def _realized(systems: list[object]) -> bool:
    """Tell whether some member's states are ours, and not the user's."""
    return any(
        _scipy_kind(system) == "tf" or (isinstance(system, ct.LTI) and not system.nstates)
        for system in systems
    )


def _filled(
    parts: list[Sequence[object]], argument: str
) -> tuple[list[Sequence[object]], np.ndarray]:
    """Put unused states before each member's own, so that all have as many, and one at least."""
    members = []
    for index, part in enumerate(parts):
        if len(part) == 4 and not _order(part):
            members.append(tuple(map(np.asarray, part)))
        else:
            one = _single(part, index, argument)
            members.append((one.A[0], one.B[0], one.C[0], one.D[0]))
    orders = np.array([len(member[0]) for member in members])
    unused = max(1, orders.max()) - orders
    return [
        (np.pad(A, (k, 0)), np.pad(B, ((k, 0), (0, 0))), np.pad(C, ((0, 0), (k, 0))), D)
        for (A, B, C, D), k in zip(members, unused)
    ], unused


def _scipy_kind(system: object) -> str:
    """Return "ss" or "tf" for a system of `scipy.signal`, which a user who has one has imported."""
    if (signal := sys.modules.get("scipy.signal")) and isinstance(system, signal.lti | signal.dlti):
        return "ss" if isinstance(system, signal.StateSpace) else "tf"
    return ""


def _unpacked(system: object, who: str) -> Sequence[object]:
    """Return two to four matrices, or four and a time base."""
    if isinstance(system, ct.StateSpace):
        if not system.nstates:
            raise ValueError(f"{who} has no states")
        return system.A, system.B, system.C, system.D, system.dt
    if isinstance(system, tuple | list):
        if not 2 <= len(system) <= 5:
            raise TypeError(
                f"{who} must be (A, B), (A, B, C), (A, B, C, D) or (A, B, C, D, dt), "
                f"but it has {count(len(system), 'item')}"
            )
        matrices = [M if type(M) is np.ndarray else densified(M) for M in system[:4]]
        return [*matrices, *(make_timebase(dt, f"dt of {who}") for dt in system[4:])]
    if (kind := _scipy_kind(system)) == "ss":
        *matrices, dt = (getattr(system, part) for part in (*"ABCD", "dt"))
        return [*matrices, make_timebase(dt or 0, f"dt of {who}")]  # SciPy's None is continuous
    refuse_matlab_object(system, who)
    if is_response(system):
        raise TypeError(f"{who} {NEEDS_MODEL}")
    advice = "for stacked arrays use EnsembleStateSpace.from_matrices"
    if isinstance(system, ct.TransferFunction) or kind:
        advice = (
            "a transfer function's states are arbitrary, so one state gain would mean something "
            "else on each member; write the plants in the same physical states, or use tune_pid, "
            "tune_h2 or tune_hinf, which see only inputs and outputs"
        )
    elif isinstance(system, ct.NonlinearIOSystem):
        advice = "linearize it first"
    raise TypeError(
        f"{who} must be a StateSpace or a tuple (A, B), not {type(system).__name__}: {advice}"
    )


def _stacked(parts: list[Sequence[object]], argument: str) -> Stack:
    """Stack the members' matrices: at once if they are alike, else one by one to find the fault."""
    first = _single(parts[0], 0, argument)
    if len(set(map(len, parts))) == 1:
        shapes = [M.shape[1:] for M in (first.A, first.B, first.C, first.D)]
        try:
            arrays = [
                np.array(Ms).reshape(len(parts), *shape) for Ms, shape in zip(zip(*parts), shapes)
            ]
            return make_stack(*arrays)
        except (TypeError, ValueError):
            pass
    members = [_single(part, index, argument) for index, part in enumerate(parts)]
    for index, member in enumerate(members):
        for noun, size in (("state", "n"), ("input", "m"), ("output", "p")):
            if getattr(member, size) != getattr(first, size):
                raise ValueError(
                    f"{argument} has mixed sizes: member {index} has "
                    f"{count(getattr(member, size), noun)}, but member 0 has {getattr(first, size)}"
                )
    return make_stack(*(np.concatenate([getattr(M, name) for M in members]) for name in "ABCD"))


def _single(matrices: Sequence[object], index: int, argument: str) -> Stack:
    try:
        member = make_stack(*matrices)
    except (TypeError, ValueError) as error:
        raise type(error)(f"member {index} of {argument}: {error}") from None
    if len(member) > 1:
        raise ValueError(
            f"member {index} of {argument} is itself a stack; use EnsembleStateSpace.from_matrices"
        )
    return member


def same_timebase(first: Timebase, second: Timebase) -> bool:
    """Tell whether python-control would combine the two time bases."""
    if first is None or second is None:
        return True
    if first is True or second is True:
        return bool(first and second)
    return math.isclose(first, second, rel_tol=1e-6)


def _timebase(stated: list[tuple[int, Timebase]], argument: str) -> Timebase:
    """Return the most specific of the members' time bases. With none, time is continuous."""
    if not stated:
        return 0
    source, dt = stated[0]
    for index, own in stated:
        if not same_timebase(dt, own):
            raise ValueError(
                f"{argument} has mixed time bases: member {index} has dt = {own}, "
                f"but member {source} has dt = {dt}"
            )
        if own is not None and (dt is None or dt is True):
            source, dt = index, own
    return dt
