"""The fixtures that time a call, and record its memory beside it."""

import time
import tracemalloc
import warnings

import pytest

import ensemble_ctrl as ec

#: Seconds that the repeats of one benchmark may take, and their least and largest number.
BUDGET, MIN_ROUNDS, MAX_ROUNDS = 1.0, 2, 50


@pytest.fixture
def measure(benchmark):
    """Return a function that benchmarks ``call(setup())`` and returns its result.

    Every round gets a new ``setup()``, so that nothing cached on an ensemble is reused.
    """

    def run(call, setup, **labels):
        with warnings.catch_warnings(action="ignore", category=ec.UnstableMemberWarning):
            argument = setup()
            tracemalloc.start()
            start = time.perf_counter()
            call(argument)
            seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            benchmark.extra_info.update(labels, megabytes=peak / 1e6)
            rounds = min(MAX_ROUNDS, max(MIN_ROUNDS, int(BUDGET / seconds)))
            return benchmark.pedantic(call, setup=lambda: ((setup(),), {}), rounds=rounds)

    yield run
    tracemalloc.stop()


@pytest.fixture
def once(benchmark):
    """Return a function that times a long call a single time, and returns its result."""

    def run(call, **labels):
        benchmark.extra_info.update(labels)
        return benchmark.pedantic(call, rounds=1)

    return run
