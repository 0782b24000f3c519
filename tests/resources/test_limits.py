"""Memory and cores come from the job's own cgroup."""

from functools import partial

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from recon.resources import cores, limits, memory, openmp, sharing_cores

MIB = 1 << 20
V2 = "30 1 0:26 {root} {folder} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = (
    "31 1 0:27 {root} {folder}/memory rw - cgroup cgroup rw,memory\n"
    "32 1 0:28 {root} {folder}/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
    "33 1 0:29 {root} {folder}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "34 1 0:30 / {folder}/unified rw - cgroup2 cgroup2 rw"
)
SYSTEMS = {
    "v2 under Slurm": (
        "0::/slurm/job_7/step_0/task_0", V2, "/",
        {
            "slurm/job_7/step_0/task_0/memory.max": "max", "slurm/job_7/step_0/task_0/cpu.max": "max 100000",
            "slurm/job_7/step_0/memory.max": 300 * MIB, "slurm/job_7/memory.max": 200 * MIB,
            "slurm/job_7/cpu.max": "250000 100000", "slurm/job_8/memory.max": MIB,
        },
        200, 3,
    ),
    "v2 under Docker": ("0::/", V2, "/", {"memory.max": 512 * MIB, "cpu.max": "50000 100000"}, 512, 1),
    "v1 under Slurm": (
        "4:memory:/slurm/job_7/step_0\n3:cpuset:/other\n2:cpu,cpuacct:/slurm/job_7\n0::/", V1, "/",
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job_7/memory.limit_in_bytes": 64 * MIB,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
        },
        64, None,
    ),
    "v1 under Docker": (
        "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc", V1, "/docker/abc",
        {
            "memory/memory.limit_in_bytes": 96 * MIB,
            "cpu,cpuacct/cpu.cfs_quota_us": 100000, "cpu,cpuacct/cpu.cfs_period_us": 50000,
        },
        96, 2,
    ),
}  # fmt: skip


@pytest.fixture
def system(tmp_path, monkeypatch):
    def lay_out(groups, mounts, root, files):
        folder = tmp_path / "sys fs"
        for name, value in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(f"{value}\n")
        (tmp_path / "cgroup").write_text(groups)
        (tmp_path / "mountinfo").write_text(
            mounts.format(root=root, folder=str(folder).replace(" ", r"\040"))
        )

    def forget():
        limits.cpu_quota.cache_clear()
        limits._cgroup_folders.cache_clear()

    monkeypatch.setattr(limits, "PROCESS", tmp_path)
    forget()
    yield lay_out
    forget()


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_tightest_limit_above_the_process_holds(system, name):
    *layout, mebibytes, quota = SYSTEMS[name]
    system(*layout)
    assert (memory(), limits.cpu_quota()) == (mebibytes * MIB, quota)


def test_without_cgroups_the_machine_is_the_limit(system):
    assert (memory(), limits.cpu_quota()) == (limits.psutil.virtual_memory().total, None)


def test_a_quota_holds_for_kernels_torch_and_blas_and_is_then_undone(system, request):
    def threads():
        blas = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return {torch.get_num_threads(), *blas}

    system(*SYSTEMS["v2 under Docker"][:4])
    openmp.thread_pools()
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    with threadpool_limits(2, "blas"):
        with sharing_cores():
            assert (cores(), threads()) == (1, {1})
        assert threads() == {2}
