"""The exceptions and warnings of the package."""

import inspect
import warnings
from collections.abc import Sequence

import numpy as np

from .support.mode import Mode


class EnsembleError(Exception):
    """Base class of the errors raised when well-formed input has no trustworthy answer.

    Examples
    --------
    >>> issubclass(ec.NotStabilizableError, ec.EnsembleError)
    True
    """


class NotStabilizableError(EnsembleError):
    """The input cannot reach an unstable or marginal mode, so the Riccati gain does not exist.

    Attributes
    ----------
    modes : tuple of Mode
        The eigenvalues and members at fault.

    Examples
    --------
    >>> try:
    ...     ec.ensemble_lqr([(0, 1), (0, 2)])  # two integrators, one input
    ... except ec.NotStabilizableError as error:
    ...     print(error.modes[0])
    members 0 and 1 share the eigenvalue 0
    """

    def __init__(self, message: str, modes: Sequence[Mode] = ()) -> None:
        super().__init__(message)
        self.modes = tuple(modes)


class IllConditionedError(EnsembleError):
    """The result cannot be computed to its promised accuracy within the size limits.

    Examples
    --------
    >>> twins = [(1, 1), (1 + 1e-9, 1)]
    >>> try:
    ...     ec.ensemble_lqr(twins, solver="sb02md")
    ... except ec.IllConditionedError:
    ...     print(ec.ensemble_lqr(twins).solver)
    multiprecision
    """


class InsufficientDataError(EnsembleError, ValueError):
    """A measured response does not decide the result. The message says at which frequency.

    Examples
    --------
    >>> short = ct.frd(ct.tf(1, [1, 1]), np.geomspace(0.01, 2, 50))
    >>> try:
    ...     ec.check_loop(short, ct.tf(10, 1))
    ... except ec.InsufficientDataError as error:
    ...     print(str(error)[:69])
    the data of member 0 end at the frequency 2, before the loop has roll
    """


class NoStabilizingGainError(EnsembleError):
    """The search found no gain that stabilizes every member within the limits. One may still exist.

    Attributes
    ----------
    K : ndarray or None
        The best gain, ``[[A, B], [C, D]]`` of a controller, or kp, ki and kd of a PID. It does
        *not* meet the request.
    members : tuple of int
        The members that resist it.

    Examples
    --------
    >>> try:
    ...     ec.tune_lqr([(1, 1), (1, -1)])
    ... except ec.NoStabilizingGainError as error:
    ...     print(error.members)
    (0, 1)
    """

    def __init__(
        self, message: str, K: np.ndarray | None = None, members: Sequence[int] | np.ndarray = ()
    ) -> None:
        super().__init__(message)
        self.K = K
        self.members = tuple(map(int, members))


class EnsembleWarning(UserWarning):
    """Base class of the package's warnings.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ec.EnsembleWarning)  # refuse any doubtful design
    ...     design = ec.ensemble_lqr([(1, 1), (2, 1)])
    """


class UnstableMemberWarning(EnsembleWarning):
    """The returned gain leaves a member unstable.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     design = ec.nominal_lqr([(-5, 1), (5, 1)])
    >>> caught[0].category.__name__, design.report.unstable
    ('UnstableMemberWarning', array([1]))
    """


class AccuracyWarning(EnsembleWarning):
    """The gain of a solver chosen by name, or the cost of a large member, may be inaccurate.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     design = ec.ensemble_lqr([(1, 1), (1.00002, 1)], solver="sb02md")
    >>> caught[0].category.__name__
    'AccuracyWarning'
    """


class ConvergenceWarning(EnsembleWarning):
    """A search stopped early: the gain stabilizes every member, but a cheaper one may be near.

    Examples
    --------
    >>> import warnings
    >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [-4, 0, 4])
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     design = ens.tune_lqr(maxiter=1)
    >>> caught[0].category.__name__, design.report.stable
    ('ConvergenceWarning', True)
    """


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    ours = (__package__, "contextlib", "functools")  # these wrap our methods and properties
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
