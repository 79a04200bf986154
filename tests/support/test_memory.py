"""Work that will not fit in memory is refused before a solver can abort the interpreter."""

import subprocess
import sys

import pytest

from ensemble_ctrl.support import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")


@pytest.mark.long
def test_a_large_lmi_under_an_address_space_limit():
    code = """
import resource, numpy as np, psutil, cvxpy, ensemble_ctrl as ec
cap = psutil.Process().memory_info().vms + 3 * 10**9
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
random = np.random.default_rng(0)
A, B = 0.1 * random.normal(size=(8, 30, 30)), random.normal(size=(30, 2))
try:
    ec.EnsembleStateSpace.from_matrices(A, B, dt=1).guaranteed_lqr()
except ValueError as error:
    print(error)
print(round(ec.guaranteed_lqr([(0.75, 1)]).cost_bound, 3))
"""
    refusal, small = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert "GB of memory for 8 members of 30 states" in refusal
    assert small == "2.0"


@pytest.mark.parametrize(
    ("line", "folder", "limit", "stat"),
    [
        ("0::/jobs/ours", "jobs", "memory.max", "anon 300\nfile 500"),
        ("4:memory:/not/mounted", "memory", "memory.limit_in_bytes", "total_rss 300\ncache 500"),
    ],
)
def test_a_containers_limit(line, folder, limit, stat, tmp_path, monkeypatch):
    for group, value in ((folder, "1000"), (f"{folder}/ours", "max")):
        (tmp_path / group).mkdir()
        (tmp_path / group / limit).write_text(value)
        (tmp_path / group / "memory.stat").write_text(stat)
    (tmp_path / "own").write_text(f"2:cpu:/\n{line}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    assert memory.available_bytes() == 700
