"""`jaxprop scan`, and the processes of a scan on several hosts."""

import os
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click
import jax
import numpy as np

from jaxprop.cli import options
from jaxprop.cli.fit import announce_analysis
from jaxprop.cli.flags import announce_power, assignments, config_from, values_in
from jaxprop.cli.setup import announce_device, output_folder, start_jax
from jaxprop.cli.unused import warn_of_keys, warn_that_no_data_are_used
from jaxprop.diagnostics import warn
from jaxprop.errors import InputError
from jaxprop.inference.grids import Scan
from jaxprop.inference.scan import run_scan
from jaxprop.parameters.naming import normal_key
from jaxprop.readers.data import read_columns
from jaxprop.runtime.storage import csv_text, write_text
from jaxprop.typing import Given, Keywords

_MAX_CSV_CELLS = 10_000_000
grid_option = options.repeatable(
    "--grid", metavar="NAME=VALUES", help="An axis: a list such as 1,2,5, or LOW:HIGH:COUNT[:log]."
)


def write_map(result: Scan, folder: Path, stem: str) -> None:
    """Print a scan's best model and warnings, and write its CSV and figure."""

    from jaxprop.plots.parameter_space import plot_map
    from jaxprop.plots.style import save

    columns = result.columns()
    if result.chi2 is not None and not np.all(np.isnan(result.chi2)):
        row = np.nanargmin(columns["chi2"])
        click.echo("Best model: " + ", ".join(f"{k} = {v[row]:.5g}" for k, v in columns.items()))
    for warning in result.warnings:
        click.echo(f"Warning: {warning}")
    if sum(map(len, columns.values())) <= _MAX_CSV_CELLS:
        write_text(folder / f"{stem}.csv", csv_text(columns))
    else:
        click.echo("Too large for a CSV; open the folder with jaxprop.load_scan.")
    save(plot_map(result), folder / f"{stem}.png")


@click.command()
@options.config_argument
@grid_option
@click.option("--table", type=click.Path(path_type=Path), help="A file with one model per row.")
@click.option("--energy", metavar="GEV", help="Give spectra at these energies, in place of chi2.")
@click.option("--chunk-size", type=int, help="Models per stored chunk.")
@click.option("--coordinator", metavar="HOST:PORT", help="Share the scan among several processes.")
@click.option("--processes", type=int, help="How many processes, with --coordinator.")
@click.option("--process-id", type=int, help="This one's number, from 0, with --coordinator.")
@options.output_options
@options.analysis_options
def scan(config: Path | None, out: Path | None, overwrite: bool, **flags: Given) -> None:
    """Map chi2 or spectra over a grid or table of parameters.

    Normalisations are profiled out. To resume a scan, repeat the command with its folder as --out.
    """
    resumes = out is not None and (out / "scan.json").exists()
    # Of several processes, the first claims the folder once they have joined.
    names, is_alone = () if resumes else ("scan.csv", "scan.png"), flags["coordinator"] is None
    folder = output_folder(out, "scan", names, overwrite, claims=is_alone)
    start_jax(flags["float32"])

    join_processes(flags["coordinator"], flags["processes"], flags["process_id"])

    if bool(flags["grid"]) == bool(flags["table"]):
        raise InputError("give --grid, such as r_star=20:120:50, or else --table")
    grid = values_in(assignments("--grid", flags["grid"])) or None
    table = flags["table"] and {normal_key(k): v for k, v in read_columns(flags["table"]).items()}
    energy = flags["energy"] and values_in({"--energy": flags["energy"]})["--energy"]
    loaded = config_from(config, flags)
    if energy is None:
        analysis = announce_analysis(loaded)
        warn_of_keys(loaded, flags, ["fit"], "a scan runs no optimiser; `profile` does")
    else:
        warn_that_no_data_are_used(loaded, flags)
        analysis = loaded.analysis()
        announce_device()
    announce_power(analysis.model)
    click.echo(f"Scanning into {folder}; the same command with --out {folder} resumes it.")
    if jax.device_count() > 1:
        kind = jax.devices()[0].device_kind
        click.echo(
            f"Devices: {jax.device_count()} × {kind}, {jax.local_device_count()} of them here"
        )
    options = {"chunk_size": flags["chunk_size"], "overwrite": overwrite, "progress": True}
    run_scan(
        analysis, grid, table, energy, folder, write_more=partial(write_map, stem="scan"), **options
    )
    if jax.process_index() == 0:
        click.echo(f"Wrote the scan and its figure to {folder}")


class Rank(NamedTuple):
    """This process among those that a launcher started."""

    process_id: int
    processes: int
    local_id: int  # on its host
    local_processes: int


def join_processes(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Join the processes of one scan, and divide each host's GPUs among those that run on it.

    Under Slurm or Open MPI, JAX would give every process the one GPU with its number on that host.
    One process per host would then leave the other GPUs idle.
    """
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

    try:
        jax.distributed.initialize(coordinator, **settings)
    except ValueError as error:
        raise InputError(f"--coordinator needs --processes and --process-id: {error}") from None


def distributed_settings(
    processes: int | None, process_id: int | None, environment: Mapping[str, str]
) -> Keywords:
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
    """Indices among the GPUs that this process sees. None leaves it all, or the user's choice."""
    if rank.local_processes == 1 or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    visible = environment.get("CUDA_VISIBLE_DEVICES")
    if not visible:
        return [rank.local_id]
    count = len(visible.split(","))
    if "SLURM_GPUS_PER_TASK" in environment or count < rank.local_processes:
        return None  # it sees only its own
    # JAX needs the same number of devices in every process.
    idle = count % rank.local_processes
    if idle and rank.local_id == 0:
        warn(
            f"{idle} of this host's {count} GPUs stay idle, so that its {rank.local_processes} "
            "processes have equal shares. One process for each host uses them all."
        )
    return list(range(rank.local_id, count - idle, rank.local_processes))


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
