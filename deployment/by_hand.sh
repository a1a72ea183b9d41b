#!/usr/bin/env bash
# A scheduler and two workers started by hand, then the command. The tests run this script.
#
#   deployment/by_hand.sh INPUT -o OUT.zarr --modes 10
#
# Across machines, set HOST to an address on a network that you trust, and run the worker line
# on each of them. Paths must then mean the same on every machine.
set -euo pipefail

HOST=${HOST:-127.0.0.1}
ADDRESS=tcp://$HOST:${PORT:-8786}
home=$(mktemp -d)
trap 'kill $(jobs -p); wait; rm -rf "$home"' EXIT
mkdir "$home"/{scheduler,1,2}

(cd "$home/scheduler" && exec dask scheduler --host "$ADDRESS" --no-dashboard \
    --dashboard-address "$HOST:0") &
for worker in 1 2; do
    (cd "$home/$worker" && exec dask worker "$ADDRESS" --host "$HOST" --no-dashboard \
        --dashboard-address "$HOST:0" --nthreads 1 --memory-limit 1GiB) &
done

rvmd decompose "$@" --scheduler "$ADDRESS"
