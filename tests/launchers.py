"""The environment that Slurm gives a task."""


def slurm_task(process_id, host, local_id, tasks_per_host, processes=2):
    return {
        "SLURM_JOB_ID": "7",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": str(processes),
        "SLURM_PROCID": str(process_id),
        "SLURM_NODEID": str(host),
        "SLURM_LOCALID": str(local_id),
        "SLURM_STEP_TASKS_PER_NODE": tasks_per_host,
    }
