"""What a process makes of the environment that a launcher, SLURM or a container gives it."""

import os
import subprocess
import sys

import pytest
from support import ROOT

from bayesid.core import resources
from bayesid.core.parallel import launcher
from bayesid.core.parallel.team import Team

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_CPUS_ON_NODE": "12"}
ONE_TASK = {**STEP, "SLURM_STEP_NUM_TASKS": "1"}
PMI = {"PMI_SIZE": "4", "PMI_RANK": "0"}
INDEPENDENT = {"BAYESID_INDEPENDENT": "1"}


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Sixteen cores, and control groups in a folder."""

    def set_up(environment=(), groups="", files=()):
        for name, value in dict(environment).items():
            monkeypatch.setenv(name, value)
        for name, text in {**dict(files), "memberships": groups}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(16), raising=False)
    monkeypatch.setattr(resources, "_GROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIPS", tmp_path / "memberships")
    return set_up


@pytest.mark.parametrize(
    ("environment", "variable", "rank"),
    [
        ({"MV2_COMM_WORLD_SIZE": "4", "MV2_COMM_WORLD_RANK": "3"}, "MV2_COMM_WORLD_SIZE", 3),
        ({"MVP_COMM_WORLD_SIZE": "4", "MVP_COMM_WORLD_RANK": "2"}, "MVP_COMM_WORLD_SIZE", 2),
        ({"PALS_RANKID": "0"}, "PALS_RANKID", 0),
        ({"ALPS_APP_PE": "5"}, "ALPS_APP_PE", 5),
        ({"PMIX_RANK": "1"}, "PMIX_RANK", 1),
        ({**ONE_TASK, **PMI, "PMI_RANK": "2"}, "PMI_SIZE", 2),
    ],
)
def test_each_launcher_is_known(machine, environment, variable, rank):
    machine(environment)
    assert launcher.shared_launcher()[:2] == (variable, rank)


@pytest.mark.parametrize(
    ("environment", "workers"),
    [
        ({}, 16),
        ({"SLURM_NTASKS": "6", "SLURM_CPUS_PER_TASK": "1", "SLURM_CPUS_ON_NODE": "6"}, 6),
        ({**ONE_TASK, "SLURM_CPUS_PER_TASK": "8"}, 8),
        ({**ONE_TASK, **PMI, "PMI_SIZE": "1", "SLURM_CPUS_PER_TASK": "8"}, 8),
        (ONE_TASK, 12),
        ({**PMI, "PMI_SIZE": "1"}, 1),
        ({**PMI, **INDEPENDENT}, 1),
        ({**STEP, **INDEPENDENT, "SLURM_CPUS_PER_TASK": "3"}, 3),
    ],
)
def test_a_process_that_works_alone_fills_its_own_cores(machine, environment, workers):
    machine(environment)
    assert not launcher.shared_launcher() and Team().size == workers


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000\n"}, 16),
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/a/b", {"a/cpu.max": "200000 100000\n", "a/b/cpu.max": "max 100000\n"}, 2),
        (
            "3:cpuset:/\n2:cpu,cpuacct:/docker/x",
            {"cpu/cpu.cfs_quota_us": "5000", "cpu/cpu.cfs_period_us": "10000"},
            1,
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 16),
    ],
)
def test_a_containers_quota_limits_the_workers(machine, groups, files, cores):
    machine({}, groups, files)
    assert Team().size == cores


def test_the_least_memory_limit_counts(machine):
    machine({}, "4:memory:/job\n0::/a", {"memory/job/memory.limit_in_bytes": "900\n", "memory.max": "700\n"})
    assert resources.memory_limit() == 700


@pytest.fixture
def shell():
    """The variables that point to a process with a terminal and a process group of its own."""
    ours, theirs = os.openpty()
    with subprocess.Popen(["cat"], stdin=theirs, start_new_session=True) as process:
        yield {**STEP, "SLURM_PTY_PORT": "4000", "SLURM_TASK_PID": str(process.pid)}
        process.kill()
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("more", [{}, PMI, {"PMIX_RANK": "0"}])
def test_a_command_in_sruns_shell_is_no_rank(machine, shell, more):
    machine({**shell, **more})
    assert not launcher.launcher() and Team().size == 12


@pytest.mark.parametrize(
    "more",
    [
        {**PMI, "MPI_LOCALNRANKS": "4"},
        {"OMPI_COMM_WORLD_SIZE": "4"},
        {"SLURM_TASK_PID": str(os.getpid())},
        {"SLURM_PROCID": "1"},
    ],
    ids=["MPICH's mpirun", "Open MPI's", "a new step's first task", "its second"],
)
def test_a_launcher_that_is_started_from_that_shell_counts(machine, shell, more):
    machine({**shell, **more})
    assert launcher.shared_launcher().size == 4


def test_every_job_asks_for_memory():
    asked = ["\n#SBATCH --mem-per-cpu=1G\n" in job.read_text() for job in (ROOT / "jobs").glob("*.sbatch")]
    assert asked and all(asked)


def test_doctor_leaves_mpi_to_its_caller():
    script = """
import sys, bayesid, mpi4py
before = repr(mpi4py.rc)
assert "MPICH" in bayesid.doctor()["mpi"]["library"] and repr(mpi4py.rc) == before
from mpi4py import MPI
assert MPI.Is_initialized() and "MPICH" in bayesid.doctor()["mpi"]["library"]
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=600).returncode == 0
