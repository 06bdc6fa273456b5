#!/usr/bin/env bash
# Deconvolve on a cluster, and carry on in a new time slot whenever one runs out:
#
#   sbatch workflows/slurm_deconvolve.sh DIRTY PSF PREFIX [options of muffin deconvolve]
#
# Activate the environment that has muffin first; docs/mpi.md helps to size the job.
# pmi2 suits MPICH and Intel MPI. For Open MPI export SLURM_MPI_TYPE=pmix; see srun --mpi=list.
#SBATCH --job-name=muffin
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
# The ranks get SIGTERM this many seconds before the limit. It must cover ten iterations and the
# writing of a checkpoint.
#SBATCH --signal=TERM@900
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

dirty=$1 psf=$2 prefix=$3
shift 3
manifest="$prefix.checkpoint/checkpoint.json"
options=(--out "$prefix" --checkpoint-every 100 "$@")
if [[ -e $manifest ]]; then
    options+=(--resume)
fi

status=0
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    muffin deconvolve "$dirty" "$psf" "${options[@]}" || status=$?

# 143 is the command's answer to SIGTERM. Any other failure would only recur.
if [[ $status -eq 143 && -e $manifest ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
