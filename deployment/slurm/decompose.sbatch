#!/usr/bin/env bash
#SBATCH --job-name=rvmd
#SBATCH --time=01:00:00
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
#
# Holds the scheduler and the solver. Just before its time limit it puts itself back in the
# queue, and then goes on from the checkpoint. Submit from this directory, with the environment
# that has rvmd-dask and dask-jobqueue active:
#
#   sbatch decompose.sbatch INPUT OUT.zarr --modes 10
set -euo pipefail

input=$1 output=$2
shift 2
# The last run may have finished just as it was being requeued. An output appears only when
# whole, but one from before this job began is not this job's.
begun=$output.job-$SLURM_JOB_ID
if [[ ${SLURM_RESTART_COUNT:-0} -eq 0 || ! -e $begun ]]; then
    mkdir -p "$(dirname "$begun")"
    touch "$begun"
elif [[ $output/zarr.json -nt $begun ]]; then
    rm "$begun"
    exit 0
fi
echo "run $((${SLURM_RESTART_COUNT:-0} + 1)) starts at $(date +%T)"
# End this run first: two must never share a checkpoint.
trap 'kill -- -$!; wait; scontrol requeue "$SLURM_JOB_ID"' USR1

# In the background, since bash runs a trap only between commands, and as a process group.
set -m
python decompose.py "$input" -o "$output" "$@" \
    --checkpoint "$output.checkpoint" --scratch "$output.scratch" &
wait $!
rm "$begun"
