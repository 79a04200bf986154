"""Plants with dead time or data for the tests, and their loops by other means."""

import control as ct
import numpy as np

import ensemble_ctrl as ec

s = ct.tf("s")
OMEGA = np.geomspace(1e-3, 1e3, 361)
#: The column of Wood and Berry (1973): gains, time constants and dead times.
GAINS, LAGS = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.2]])
DELAYS = np.array([[1.0, 3], [7, 3]])
COLUMN = ct.tf(GAINS[..., None].tolist(), [[[lag, 1] for lag in row] for row in LAGS])


def column_response(omega):
    point = 1j * omega[:, None, None]
    return GAINS * np.exp(-DELAYS * point) / (LAGS * point + 1)


def response(system, omega):
    """By frequency, output and input."""
    return np.moveaxis(ct.frequency_response(system, omega, squeeze=False).frdata, 2, 0)


def peak(M):
    return np.linalg.norm(M, 2, axis=(1, 2)).max()


def with_pade(system, delays, order=10):
    """Every entry by itself, so it suits only stable systems."""
    system, delays = ct.tf(system), np.broadcast_to(delays, (system.noutputs, system.ninputs))
    p, m = delays.shape
    entries = [
        ct.ss(system[at]) * ct.ss(ct.tf(*ct.pade(delays[at], order))) for at in np.ndindex(p, m)
    ]
    return np.kron(np.eye(p), np.ones(m)) * ct.append(*entries) * np.tile(np.eye(m), (p, 1))


def sampled_data(system, omega=OMEGA, noise=0.0, seed=0, **counts):
    """A measured member, with this relative noise."""
    data = np.moveaxis(response(system, omega), 0, 2)
    errors = np.random.default_rng(seed).standard_normal((*data.shape, 2)) @ [1, 1j]
    names = {"inputs": system.input_labels, "outputs": system.output_labels}
    return ec.measured(ct.frd(data * (1 + noise * errors), omega, dt=system.dt, **names), **counts)


def is_stable(plant, controller):
    poles = ct.feedback(ct.ss(plant), ct.ss(controller)).poles()
    return bool((np.abs(poles) < 1).all() if plant.dt else (poles.real < 0).all())
