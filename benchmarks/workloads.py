"""The benchmark problems, and the by-hand solutions that they are compared with."""

import json
import subprocess
import sys
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import ensemble_ctrl as ec

R = 0.1
SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared_cases(name):
    """Return parameters for the cases in a file of reference data, or one that skips."""
    if not (SHARED / name).exists():
        skip = pytest.mark.skip(reason=f"no reference data at ../shared/data/{name}")
        return [pytest.param(None, marks=skip)]
    return [pytest.param(case, id=case["name"]) for case in json.loads((SHARED / name).read_text())]


def process_megabytes(statement):
    """Return the peak resident memory of a new process that runs a statement among our names."""
    code = (
        f"import sys; sys.path[:] = {sys.path!r}; from workloads import *; {statement};"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    return int(subprocess.check_output([sys.executable, "-W", "ignore", "-c", code])) * 1024 / 1e6


def from_damping(damping):
    """The paper's oscillators."""
    A = np.tile([[0.0, 1.0], [-1.0, 0.0]], (len(damping), 1, 1))
    A[:, 1, 1] = -damping
    return ec.EnsembleStateSpace.from_matrices(A, [0, 1])


def oscillator(members):
    """The paper's oscillator, with damping evenly over [0.2, 2]."""
    return from_damping(np.linspace(0.2, 2, members))


def mixed(members):
    """The oscillators, three of them replaced by unstable ones."""
    return from_damping(np.append(np.linspace(0.2, 2, members - 3), [-0.6, -0.35, -0.1]))


def heat(members, states=20):
    """The paper's heat equation, with reaction evenly over [-2, 0.2]."""
    plant = ec.models.heat(0, modes=states)
    reaction = np.linspace(-2, 0.2, members)[:, None, None]
    return ec.EnsembleStateSpace.from_matrices(plant.A + reaction * np.eye(states), plant.B)


def chain(members, states=10):
    """Unit masses between two walls, with random stiffness and damping, pushed at both ends."""
    masses, random = states // 2, np.random.default_rng(0)
    identity = np.eye(masses)
    springs = 2 * identity - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.zeros((members, states, states))
    A[:, :masses, masses:] = identity
    A[:, masses:, :masses] = -random.uniform(0.7, 1.3, (members, 1, 1)) * springs
    A[:, masses:, masses:] = -random.uniform(0.2, 0.5, (members, 1, 1)) * identity
    return ec.EnsembleStateSpace.from_matrices(A, np.eye(states)[:, [masses, -1]])


#: Each family with the states of one member.
WORKLOADS = {
    "oscillator": (oscillator, 2),
    "heat": (heat, 20),
    "mixed": (mixed, 2),
    "chain": (chain, 10),
}


def by_hand(ensemble):
    """Return the ensemble gain as one would find it without this package."""
    A, B = ensemble.stack.A, ensemble.stack.B
    members, n, m = B.shape
    Q = np.eye(members * n) / members
    gain = ct.lqr(scipy.linalg.block_diag(*A), B.reshape(-1, m), Q, R * np.eye(m))[0]
    return gain.reshape(m, members, n).sum(axis=1)


def by_bfgs(ensemble, R):
    """Return the least mean cost of one SciPy BFGS run from the first member's LQR, for Q = I."""
    A, B = ensemble.stack.A, ensemble.stack.B
    identity, solve = np.eye(A.shape[1]), scipy.linalg.solve_continuous_lyapunov
    start = ct.lqr(A[0], B[0], identity, R)[0]

    def cost_and_gradient(entries):
        K, cost, gradient = entries.reshape(start.shape), 0.0, 0.0
        for F, inputs in zip(A - B @ K, B):
            if np.linalg.eigvals(F).real.max() >= 0:
                return 1e12, 0 * entries
            P, L = solve(F.T, -identity - R * K.T @ K), solve(F, -identity)
            cost, gradient = cost + P.trace(), gradient + 2 * (R * K - inputs.T @ P) @ L
        return cost / len(A), gradient.ravel() / len(A)

    return scipy.optimize.minimize(cost_and_gradient, start.ravel(), jac=True, method="BFGS").fun


def closed(plant, controller, nmeas, ncon):
    """Return a balanced loop from w to z. ``lft`` would refuse a gain above about 1e8."""
    A, B, C, D = ct.ssdata(ct.append(plant, controller))
    z, w = plant.noutputs - nmeas, plant.ninputs - ncon
    wiring = np.zeros(D.T.shape)
    wiring[w:, z:] = np.roll(np.eye(ncon + nmeas), nmeas, axis=1)
    wiring = np.linalg.solve(np.eye(len(wiring)) - wiring @ D, wiring)
    A, T = scipy.linalg.matrix_balance(A + B @ wiring @ C, permute=False)
    B, C, D = B + B @ wiring @ D, C + D @ wiring @ C, D + D @ wiring @ D
    return A, B[:, :w] / T.diagonal()[:, None], C[:z] @ T, D[:z, :w]


def beam(margin, **options):
    """Tune an LQG controller of order 4 for five lightly damped modes, each uncertain by 10%."""

    def plant(scale):
        omega = 6 * scale * np.array([1, 2.76, 5.4, 8.9, 13.3])
        A = np.block([[np.zeros((5, 5)), np.eye(5)], [-np.diag(omega**2), -np.diag(omega / 100)]])
        B, C = np.pad([[1, -0.8, 0.6, 0.5, -0.3], [1, -0.8, 0.6, 0.4, -0.2]], ((0, 0), (5, 0)))
        return ct.ss(A, B, C, 0)

    plants, Q = [plant(scale) for scale in (0.9, 1, 1.1)], np.repeat([40, 1], 5)
    return ec.tune_lqg(plants, Q, R, 1, 0.01, G="input", order=4, min_disk_margin=margin, **options)


def quadrotor(margin, **options):
    """Tune one of order 8 with four integrators, for 20 states at 50 Hz with a step of delay."""
    signs = [[1, 1, 1, 1], [-1, 1, 1, -1], [-1, 1, -1, 1], [-1, -1, 1, 1]]
    mixer, dt = np.array([[1], [0.16], [0.16], [0.016]]) * signs, 0.02
    names = ["x", "y", "z", "roll", "pitch", "yaw"]

    def plant(payload, lag):
        inertias = [1.4, 0.019, 0.019, 0.034] + payload * np.array([1, 0.012, 0.012, 0.004])
        A = np.diag(np.repeat([0, -0.25 / inertias[0], 0, -1 / lag], [3, 3, 6, 4]))
        A[[0, 1, 2, 6, 7, 8], [3, 4, 5, 9, 10, 11]] = 1
        A[[3, 4], [7, 6]], A[[5, 9, 10, 11], 12:] = (9.81, -9.81), mixer / inertias[:, None]
        held = ct.c2d(ct.ss(A, np.eye(16, 4, -12) / lag, np.eye(16), 0), dt)
        late, C = np.pad(np.hstack([held.A, held.B]), ((0, 4), (0, 0))), np.eye(20)
        return ct.ss(late, C[:, 16:], C[[0, 1, 2, 6, 7, 8]], 0, dt, outputs=names)

    return ec.tune_lqg(
        [plant(payload, lag) for payload in (0, 0.6) for lag in (0.03, 0.06)],
        np.repeat([25, 4, 25, 0.25, 0, (dt / 0.3) ** 2], [3, 3, 3, 3, 8, 4]),
        1,
        (dt * np.array([2, 2, 2, 5, 5, 2])) ** 2,
        np.repeat([0.02, 0.005, 0.01], [3, 2, 1]) ** 2,
        G=np.eye(20)[:, [3, 4, 5, 9, 10, 11]],
        integral_action=["x", "y", "z", "yaw"],
        order=8,
        min_disk_margin=margin,
        **options,
    )


def quick(*cases):
    """Mark the first case as one that CI runs."""
    return [pytest.param(cases[0], marks=pytest.mark.quick), *cases[1:]]
