import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from lpmdp.mdp import limits

VERSION_2 = {
    "proc/self/cgroup": "0::/jobs/mine\n",
    "sys/fs/cgroup/jobs/memory.max": "9000",
    "sys/fs/cgroup/jobs/memory.current": "8000",
    "sys/fs/cgroup/jobs/memory.stat": "anon 7500\ninactive_file 300\nactive_file 200\n",
    "sys/fs/cgroup/jobs/mine/memory.max": "max",
    "sys/fs/cgroup/jobs/mine/memory.current": "100",
    "sys/fs/cgroup/other/memory.max": "1",
    "sys/fs/cgroup/other/memory.current": "0",
}
VERSION_1 = {
    "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/jobs/mine\n",
    "sys/fs/cgroup/memory/jobs/mine/memory.limit_in_bytes": "5000",
    "sys/fs/cgroup/memory/jobs/mine/memory.usage_in_bytes": "1000",
}


@pytest.mark.parametrize(("files", "left"), [(VERSION_2, [1500]), (VERSION_1, [4000]), ({}, [])])
def test_the_process_reads_its_own_cgroups(tmp_path, files, left):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(limits.left_in_cgroups(tmp_path)) == left


def test_only_free_memory_counts_where_there_is_no_ulimit(monkeypatch):
    free = SimpleNamespace(available=1234)
    elsewhere = SimpleNamespace(LINUX=False, FREEBSD=False, virtual_memory=lambda: free)
    monkeypatch.setattr(limits, "psutil", elsewhere)
    assert limits.memory() == 1234


@pytest.mark.skipif(not psutil.LINUX, reason="needs an enforced limit on the address space")
def test_address_space_in_use_is_not_available():
    script = (
        "import psutil; from lpmdp.mdp.limits import memory; me = psutil.Process();"
        "me.rlimit(psutil.RLIMIT_AS, (me.memory_info().vms + 10**8,) * 2); print(memory())"
    )
    assert 0.9e8 < float(subprocess.check_output([sys.executable, "-c", script])) <= 1e8
