"""Step responses for the PID search, by inverting their Laplace transforms with an FFT.

The plants' responses at the transform's points are computed once, dead time included. Each of
several windows in time is eight times as long as the last, and serves where that one ends.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from .pid_plants import Plants

#: Samples in a window, of which the first half is used; and the ratio of two windows' lengths.
SAMPLES, RATIO = 1024, 8
#: Samples per radian in the first window, at the crossover.
FINENESS = 12
#: The fewest and the most windows, and the slowest time constants that they should span.
FEWEST, MOST, SPAN = 3, 7, 10
#: The responses are damped by this many e-folds in a window, or they would wrap around.
DAMPING = 14
UNDAMPING = np.exp(DAMPING * np.arange(SAMPLES // 2) / SAMPLES)
#: Samples in a band, as for the frequencies. Each window but the first is silent in its first few.
BAND, SILENT = 32, SAMPLES // 2 // RATIO
#: A smooth cut of the spectrum, so that what a window cannot resolve does not ring through it.
TAPER = np.exp(-36 * np.linspace(0, 1, SAMPLES // 2 + 1) ** 10)
#: A resonance is resolved if it is at most this much faster than the crossover.
RINGING = 30


@dataclass(frozen=True)
class Windows:
    """Spectra as (members, windows, points), and the duration of each window's samples."""

    integrator: np.ndarray
    plant: np.ndarray
    delayed: np.ndarray
    step: np.ndarray
    durations: np.ndarray
    dt: float

    @classmethod
    def of(cls, plants: Plants, crossover: float) -> Windows:
        """Choose the windows for loops of about this crossover."""
        poles, dt = plants.responses.poles, plants.form.dt
        ringing = poles.imag[poles.imag > 2 * np.abs(poles.real)].max(initial=0)
        first = max(dt, 1 / (FINENESS * np.clip(ringing / 4, crossover, RINGING * crossover)))
        slowest = np.fmin.reduce(np.abs(plants.features), axis=None, initial=crossover)
        count = 1 + math.ceil(math.log(SPAN / (slowest * first * SAMPLES / 2), RATIO))
        steps = first * RATIO ** np.arange(np.clip(count, FEWEST, MOST))[:, None]
        s = (DAMPING + 2j * np.pi * np.arange(SAMPLES // 2 + 1)) / (SAMPLES * steps)
        integrator, plant, lag = (
            plants.form.integrator(s),
            plants.at(s.ravel()),
            plants.lag(s.ravel()),
        )
        return cls(
            integrator,
            plant.reshape(-1, *s.shape),
            (plant * lag).reshape(-1, *s.shape),
            np.where(steps == dt, 1, TAPER) * integrator / steps,
            steps,
            dt,
        )

    def errors(self, controllers: np.ndarray) -> np.ndarray:
        """Return the spectrum of the error after a set-point step, under each controller."""
        return self.step / (1 + controllers[:, None] * self.delayed)

    def load_error(self, errors: np.ndarray, ki: np.ndarray) -> np.ndarray:
        """Return the IAE. The error itself integrates to 1 / ki, so only its other side counts."""
        other = np.minimum(np.sign(ki[0]) * _in_time(errors * self.plant), 0)
        other[..., 1:, :SILENT] = 0
        return 1 / np.abs(ki)[:, None] - 2 * other.sum(axis=3) @ self.durations[:, 0]

    def overshoots(self, errors: np.ndarray) -> np.ndarray:
        """Return the overshoot in each band in percent, by a parabola through the samples."""
        samples = _in_time(errors)
        lowest = samples.reshape(*samples.shape[:3], -1, BAND).argmin(axis=4)
        lowest += np.arange(0, samples.shape[3], BAND)
        left, middle, right = (
            np.take_along_axis(samples, np.clip(lowest + side, 0, samples.shape[3] - 1), 3)
            for side in (-1, 0, 1)
        )
        between = (middle < np.minimum(left, right)) & (self.durations > self.dt)
        middle -= np.where(between, (right - left) ** 2 / (8 * (left + right - 2 * middle)), 0)
        middle[..., 1:, : SILENT // BAND] = 1
        return -100 * middle.reshape(*middle.shape[:2], -1)


def _in_time(spectra: np.ndarray) -> np.ndarray:
    return scipy.fft.irfft(spectra)[..., : SAMPLES // 2] * UNDAMPING
