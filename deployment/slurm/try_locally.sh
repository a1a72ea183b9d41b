#!/usr/bin/env bash
# Runs decompose.sbatch on a throwaway one-node Slurm, with a time limit that the read cannot
# meet, and checks that it is requeued and resumes. Takes some minutes; not part of `make test`.
#
#   apt-get install slurm-wlm munge iproute2
#   deployment/slurm/try_locally.sh INPUT       # as root; INPUT should take about 2 minutes
set -euo pipefail

# In a network namespace of its own, Slurm has nothing but loopback to listen on.
if [[ -z ${ISOLATED:-} ]]; then ISOLATED=1 exec unshare --net "$0" "$@"; fi
ip link set lo up
ip address add 127.0.0.2/8 dev lo # glibc resolves no IPv4 name while 127.0.0.1 is the only address

input=$(realpath "$1") home=$(mktemp -d) node=$(hostname -s)
cd "$(dirname "$0")"
chmod 755 "$home"
trap 'scancel --user root || true; sleep 3; kill $(jobs -p); wait; rm -rf "$home"' EXIT

export SLURM_CONF=$home/slurm.conf
cat >"$SLURM_CONF" <<END
ClusterName=local
SlurmctldHost=$node(127.0.0.1)
AuthInfo=socket=$home/munge.socket,cred_expire=10
StateSaveLocation=$home
SlurmdSpoolDir=$home
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
MailProg=/bin/true
NodeName=$node NodeAddr=127.0.0.1 CPUs=8 RealMemory=20000
PartitionName=local Nodes=ALL Default=YES
END
mungekey --create --keyfile "$home/munge.key"
munged --foreground --force --key-file "$home/munge.key" --socket "$home/munge.socket" \
    --pid-file "$home/munge.pid" --seed-file "$home/munge.seed" &>"$home/munged.log" &
sleep 1
slurmctld -D &>"$home/slurmctld.log" &
slurmd -D &>"$home/slurmd.log" &
sleep 5
sinfo || { tail "$home"/*.log; exit 1; }

export JOBS=1 DASK_JOBQUEUE__SLURM__CORES=1 DASK_JOBQUEUE__SLURM__PROCESSES=1 \
    DASK_JOBQUEUE__SLURM__MEMORY=2GiB DASK_JOBQUEUE__SLURM__INTERFACE=lo \
    DASK_JOBQUEUE__SLURM__DEATH_TIMEOUT=15 DASK_JOBQUEUE__SLURM__LOG_DIRECTORY=$home
job=$(sbatch --parsable --time=2 --signal=B:USR1@45 --output="$home/job.out" \
    decompose.sbatch "$input" "$home/modes.zarr" --modes 5)
for _ in {1..240}; do
    [[ -n $(squeue --noheader --job "$job") ]] || break
    sleep 5
done

cat "$home/job.out"
state=$(scontrol show job "$job" | grep -oE 'JobState=\w+|Restarts=[0-9]+' | xargs)
echo "$state"
[[ $state == "JobState=COMPLETED Restarts="[1-9]* && -e $home/modes.zarr/zarr.json ]]
