"""Which GPUs each process of a scan takes."""

import os
import shlex
import socket
import subprocess

import pytest
from launchers import slurm_task
from paths import ROOT

from jaxprop.cli.scan import distributed_settings, scan

FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}
OPEN_MPI = {
    "OMPI_COMM_WORLD_RANK": "3",
    "OMPI_COMM_WORLD_SIZE": "4",
    "OMPI_COMM_WORLD_LOCAL_RANK": "1",
    "OMPI_COMM_WORLD_LOCAL_SIZE": "2",
}
ALL = None


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        (slurm_task(1, 1, 0, "1(x2)") | FOUR, ALL),
        (slurm_task(1, 1, 0, "1(x2)"), ALL),
        (slurm_task(6, 1, 2, "4(x2)", 8) | FOUR, [2]),
        (slurm_task(6, 1, 2, "4(x2)", 8), [2]),
        (slurm_task(5, 2, 1, "2(x3),1", 7) | FOUR, [1, 3]),
        (slurm_task(6, 3, 0, "2(x3),1", 7) | FOUR, ALL),
        (slurm_task(6, 1, 2, "4(x2)", 8) | {"CUDA_VISIBLE_DEVICES": "2"}, ALL),
        (slurm_task(1, 0, 1, "2") | FOUR | {"SLURM_GPUS_PER_TASK": "4"}, ALL),
        (slurm_task(1, 0, 1, "2") | FOUR | {"JAX_LOCAL_DEVICE_IDS": "3"}, None),
        (slurm_task(1, 1, 0, "1(x2)") | FOUR | OPEN_MPI, [1, 3]),
    ],
)
def test_the_processes_of_a_host_share_out_all_its_gpus(environment, gpus):
    assert distributed_settings(None, None, environment)["local_device_ids"] == gpus


def test_shares_are_equal_where_the_gpus_do_not_divide():
    with pytest.warns(UserWarning, match="1 of this host's 4 GPUs stay idle"):
        shares = [
            distributed_settings(None, None, slurm_task(i, 0, i, "3", 3) | FOUR) for i in range(3)
        ]
    assert [share["local_device_ids"] for share in shares] == [[0], [1], [2]]


def test_flags_overrule_the_launcher():
    for given, expected in (((None, None), (8, 6)), ((3, 0), (3, 0))):
        settings = distributed_settings(*given, slurm_task(6, 1, 2, "4(x2)", 8))
        assert (settings["num_processes"], settings["process_id"]) == expected


@pytest.mark.parametrize(
    ("call", "visible"), [("join_processes", "all"), ("jax.distributed.initialize", "0")]
)
def test_a_lone_task_keeps_the_gpus_that_jax_would_hide(spawn, call, visible):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = (
        f"import jax; from jaxprop.cli.scan import join_processes; {call}('{address}', 1, 0); "
        "print('Visible:', jax.config.values['jax_cuda_visible_devices'])"
    )
    local = {"JAX_COORDINATOR_BIND_ADDRESS": address, "no_proxy": "127.0.0.1"}
    process = spawn("-c", script, **slurm_task(0, 0, 0, "1", 1), **FOUR, **local)
    assert f"Visible: {visible}\n" in process.communicate(timeout=100)[0]


def test_the_batch_script_starts_a_valid_scan_on_the_first_host(tmp_path):
    for name, body in {"scontrol": "echo node1; echo node2", "srun": 'echo "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_JOB_ID": "123456", "SLURM_JOB_NODELIST": "node[1-2]"}
    environment = job | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    script = ROOT / "examples" / "scan.sbatch"
    command = shlex.split(subprocess.check_output(["bash", script], env=environment, text=True))
    assert command[:2] == ["jaxprop", "scan"]
    assert scan.make_context("scan", command[2:]).params["coordinator"] == "node1:23456"
