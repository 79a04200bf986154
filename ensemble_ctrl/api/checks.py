"""The methods of `EnsembleStateSpace` that judge an ensemble or a given gain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..analysis.certificate import Certificate, certify
from ..analysis.comparison import Comparison
from ..analysis.hautus import HautusResult, hautus_test
from ..analysis.report import Report, make_horizon
from ..numerics.parallel import single_threaded_blas
from ..support.progress import progress_bar
from ..systems import margins
from .family import Family
from .static_design import Design, read_gain

#: Why a design's own members say nothing about the probability of instability.
TRAINED = "are the ones that the gain was designed for"


class Checks(Family):
    """The analysis methods of `EnsembleStateSpace`."""

    def evaluate(
        self,
        K: Any,
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        *,
        x0: Any = None,
        horizon: float = math.inf,
        feedback: str = "state",
        integral_action: Any = None,
    ) -> Report:
        """Check a gain on every member: its poles, and the exact cost of ``u = -K x``.

        Parameters
        ----------
        K : array_like or Design
            The gain.
        Q, R, N : array_like, optional
            The cost weights, as in `ensemble_lqr`. They are not taken from a design.
        x0 : array_like, optional
            The initial state, or its covariance matrix. The default is the identity.
        horizon : float, optional
            The length of time that the costs cover; in discrete time a multiple of dt.
        feedback, integral_action : optional
            As in `tune_lqr`. A design brings its own.

        Returns
        -------
        Report

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [-1, 0, 1])
        >>> ens.evaluate([1, 3], R=0.1, x0=[1, 0])
        Report on 3 members: u = -K x
          stable         every member
          slowest decay  0.5858 (member 2)
          mean cost      1.40972
          worst cost     1.475 (member 0)
        """
        stack, dependence = self.stack, self._dependence
        law, gain = read_gain(K, stack, self._names, feedback, integral_action)
        if isinstance(K, Design) and all(
            np.array_equal(getattr(K.ensemble.stack, M), getattr(stack, M)) for M in "AB"
        ):
            dependence = TRAINED
        cost, covariance = law.make_cost(Q, R, N, stack), law.make_covariance(x0, stack)
        return Report(stack, law, gain, cost, covariance, make_horizon(horizon, stack), dependence)

    def compare(
        self,
        gains: Mapping[str, Any],
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        *,
        x0: Any = None,
        horizon: float = math.inf,
    ) -> Comparison:
        """Evaluate several gains and set them side by side.

        Parameters
        ----------
        gains : dict
            Maps a name to a state-feedback gain or a design.
        Q, R, N, x0, horizon : optional
            As in `evaluate`.

        Returns
        -------
        Comparison

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace([(-1, 1), (1, 1)])
        >>> ens.compare({"weak": 0.5, "strong": 3})
               unstable slowest decay state cost control cost mean cost worst cost suboptimality
        weak     1 of 2          -0.5        inf          inf       inf        inf           inf
        strong   0 of 2             2     0.1875       1.6875     1.875        2.5        1.3258
        """
        if not isinstance(gains, Mapping) or not gains:
            raise TypeError('gains must be a dict such as {"name": K_or_design}')
        reports = {}
        for name, K in gains.items():
            try:
                reports[name] = self.evaluate(K, Q, R, N, x0=x0, horizon=horizon)
            except ValueError as error:
                raise ValueError(f"for gains[{name!r}]: {error}") from None
        return Comparison(reports)

    def stabilizability(self) -> HautusResult:
        """Test whether one input signal can stabilize all members at once.

        This is the Hautus test, ``rank [A - s I, B]`` full at every unstable or marginal s, on
        the extended pair, with identical members counted once. `ensemble_lqr` needs it to pass.
        `tune_lqr` does not.

        Returns
        -------
        HautusResult
            True or false; its ``modes`` name the eigenvalues and members at fault.

        Examples
        --------
        >>> ec.EnsembleStateSpace.from_function(ec.models.catenary_closed, [0, 1]).stabilizability()
        not stabilizable:
          members 0 and 1 share the eigenvalue 0
        """
        return hautus_test(self.stack, "stabilizable")

    def controllability(self) -> HautusResult:
        """Test whether one input signal can steer all members independently.

        This is the test of `stabilizability` at every eigenvalue.

        Returns
        -------
        HautusResult

        Examples
        --------
        >>> ec.EnsembleStateSpace.from_function(ec.models.oscillator, range(50)).controllability()
        controllable
        """
        return hautus_test(self.stack, "controllable")

    def certify(
        self, K: Any, *, feedback: str = "state", integral_action: Any = None
    ) -> Certificate:
        """Try to prove that a gain stabilizes every plant in the members' convex hull.

        It seeks one P > 0 with ``F_i' P + P F_i < 0`` (``F_i' P F_i < P``) for all closed loops,
        then one P per member, and rechecks what it finds in NumPy. The hull covers a parameter
        range only if the matrices are affine in each parameter. This needs the extra ``lmi``,
        and takes at most 2,000 members, 30 states, and members * states^2 = 40,000.

        Parameters
        ----------
        K : array_like or Design
            The gain.
        feedback, integral_action : optional
            As in `tune_lqr`. A design brings its own.

        Returns
        -------
        Certificate
            True only with a proof. False means "not proven".

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [-1, 1])
        >>> ens.certify(ens.tune_lqr())
        certified for u = -K x: one Lyapunov matrix covers the hull, even if plants vary in time
        """
        return certify(
            self.stack, *read_gain(K, self.stack, self._names, feedback, integral_action)
        )

    def disk_margins(
        self,
        K: Any,
        omega: Any = None,
        *,
        feedback: str = "state",
        integral_action: Any = None,
        progress: bool = True,
    ) -> margins.Margins:
        """Return each member's disk margin at the plant input, by `control.disk_margins`.

        The loop is ``L(s) = K (s I - A)^-1 B``, and the margin is the least ``1 / mu(S - I/2)``
        over frequency, with ``S = (I + L)^-1``.

        Parameters
        ----------
        K : array_like or Design
            The gain.
        omega : array_like, optional
            The frequencies to examine. By default each member gets a sweep through its
            closed-loop poles, refined around the least margin.
        feedback, integral_action : optional
            As in `tune_lqr`. A design brings its own.
        progress : bool, optional
            Whether a long run shows a progress bar on a terminal or in a notebook.

        Returns
        -------
        Margins

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [-2, 0, 2])
        >>> ens.disk_margins(ens.tune_lqr()).worst_member
        0
        """
        report = self.evaluate(K, feedback=feedback, integral_action=integral_action)
        with single_threaded_blas(), progress_bar("disk_margins", progress):
            return margins.disk_margins(report, omega)
