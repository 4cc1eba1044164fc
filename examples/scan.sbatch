#!/bin/bash
# A scan on two hosts with four GPUs each. Submit it from the environment that holds jaxprop:
#     sbatch examples/scan.sbatch
# If the time runs out, submit it again, and it resumes.
#SBATCH --job-name=jaxprop-scan
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --time=01:00:00
set -euo pipefail

first_host=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
port=$((20000 + SLURM_JOB_ID % 10000))

srun jaxprop scan --grid r_star=10:150:500 --grid spectral_index=1.5:3:500 \
  --float32 --out map --coordinator "$first_host:$port" "$@"
