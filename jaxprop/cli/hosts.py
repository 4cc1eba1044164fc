"""Joins the processes of one scan, and gives each its share of its host's GPUs.

Under Slurm or Open MPI, JAX would give every process the one GPU with its number on that host.
One process per host would then leave the other GPUs idle.
"""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxprop.errors import InputError


class Rank(NamedTuple):
    """This process among those that a launcher started."""

    process_id: int
    processes: int
    local_id: int  # on its host
    local_processes: int


def join_processes(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    if coordinator is None:
        if processes is not None or process_id is not None:
            raise InputError("--processes and --process-id need --coordinator")
        return
    if not re.fullmatch(r".+:\d{1,5}", coordinator):
        raise InputError(f"--coordinator takes HOST:PORT, not {coordinator!r}")
    settings = distributed_settings(processes, process_id, os.environ)
    processes, process_id = settings["num_processes"], settings["process_id"]
    if processes is not None and not 0 <= (process_id or 0) < processes:
        raise InputError("--process-id must be from 0 to one less than --processes")
    import jax

    try:
        jax.distributed.initialize(coordinator, **settings)
    except ValueError as error:
        raise InputError(f"--coordinator needs --processes and --process-id: {error}") from None


def distributed_settings(
    processes: int | None, process_id: int | None, environment: Mapping[str, str]
) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`. Given numbers beat the launcher's."""
    rank = _open_mpi_rank(environment) or _slurm_rank(environment)
    if rank is None:
        return {"num_processes": processes, "process_id": process_id}
    return {
        "num_processes": rank.processes if processes is None else processes,
        "process_id": rank.process_id if process_id is None else process_id,
        "local_device_ids": _own_gpus(rank, environment),
        "cluster_detection_method": "deactivate",
    }


def _own_gpus(rank: Rank, environment: Mapping[str, str]) -> list[int] | None:
    """Places among the GPUs that this process sees. None leaves it all, or the user's choice."""
    if rank.local_processes == 1 or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    visible = environment.get("CUDA_VISIBLE_DEVICES")
    if not visible:
        return [rank.local_id]
    count = len(visible.split(","))
    sees_only_its_own = "SLURM_GPUS_PER_TASK" in environment or count < rank.local_processes
    return None if sees_only_its_own else list(range(rank.local_id, count, rank.local_processes))


def _open_mpi_rank(environment: Mapping[str, str]) -> Rank | None:
    names = [f"OMPI_COMM_WORLD_{name}" for name in ("RANK", "SIZE", "LOCAL_RANK", "LOCAL_SIZE")]
    if not all(name in environment for name in names):
        return None
    return Rank(*(int(environment[name]) for name in names))


def _slurm_rank(environment: Mapping[str, str]) -> Rank | None:
    names = ["SLURM_PROCID", "SLURM_NTASKS", "SLURM_LOCALID", "SLURM_NODEID"]
    if not all(name in environment for name in [*names, "SLURM_STEP_TASKS_PER_NODE"]):
        return None
    process_id, processes, local_id, host = (int(environment[name]) for name in names)
    # "2(x3),1" stands for three hosts with two tasks each, and then a host with one.
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment["SLURM_STEP_TASKS_PER_NODE"])
    per_host = [int(tasks) for tasks, hosts in groups for _ in range(int(hosts or 1))]
    return Rank(process_id, processes, local_id, per_host[host])
