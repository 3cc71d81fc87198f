import math
import os

import pytest

from graphuq import threads

V2 = "30 20 0:26 {root} {folder} rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = "31 20 0:27 {root} {folder} rw - cgroup cgroup rw,cpu,cpuacct"
DISK = "20 1 8:1 / / rw - ext4  rw"  # a source may be empty


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("mount", "root", "groups", "files", "cores"),
    [
        (V2, "/", "0::/", {"cpu.max": "150000 100000\n"}, 1.5),
        (V2, "/", "0::/", {"cpu.max": "max 100000\n"}, math.inf),
        (V2, "/", "0::/pod/a:b", {"pod/a:b/cpu.max": "8 2", "pod/cpu.max": "6 2", "other/cpu.max": "2 2"}, 3),
        (V2, "/", "0::/pod/job", {"pod/job/cpu.max": "4 2", "pod/cpu.max": "max 2"}, 2),
        (V1, "/", "3:cpuset:/set\n2:cpu,cpuacct:/job\n0::/", v1("job", 250000) | v1("set", 1) | v1(".", -1), 2.5),
        (V1, "/docker/7f", "2:cpu,cpuacct:/docker/7f", v1(".", 50000), 0.5),
        (V1, "/docker/7f", "2:cpu,cpuacct:/", v1(".", 200000), 2),
        (V1, "/", "2:cpu,cpuacct:/", v1(".", -1), math.inf),
        (V2, "/", "0::/", {"cpu.max": "100 0"}, math.inf),
        (V2, "/", "0::/", {"cpu.max": ""}, math.inf),
        (V2, "/", "nonsense", {}, math.inf),
        ("nonsense", "/", "0::/", {}, math.inf),
    ],
)
def test_the_quota_is_the_least_of_a_group_and_its_ancestors(mount, root, groups, files, cores, tmp_path):
    (tmp_path / "cgroup").write_text(groups + "\n")
    (tmp_path / "mountinfo").write_text(f"{DISK}\n{mount.format(root=root, folder=tmp_path / 'groups')}\n")
    for name, text in files.items():
        (path := tmp_path / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert threads.cpu_quota(tmp_path) == cores


def test_a_system_without_control_groups_has_no_quota(tmp_path):
    assert threads.cpu_quota(tmp_path) == math.inf


@pytest.mark.parametrize(("quota", "count"), [(0.2, 1), (2, 2), (2.5, 3), (100, 64), (math.inf, 64)])
def test_the_default_threads_fit_the_quota_and_the_affinity(quota, count, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    assert (threads.thread_count(None), threads.thread_count(7)) == (count, 7)
