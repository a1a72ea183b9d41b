# DATA=/path/to/data docker compose -f deployment/compose.yaml run --rm rvmd \
#     decompose /data/snapshots.zarr -o /data/modes.zarr --modes 10 \
#     --scheduler tcp://scheduler:8786 --scratch /data/scratch
# User 1000 must be able to write to DATA.
x-rvmd: &rvmd
  build:
    context: ..
    dockerfile: deployment/Dockerfile
  volumes:
    - ${DATA:-.}:/data

services:
  scheduler:
    <<: *rvmd
    command: ["dask", "scheduler", "--no-dashboard"]
  worker:
    <<: *rvmd
    command: ["dask", "worker", "tcp://scheduler:8786", "--nthreads", "1", "--memory-limit", "2GiB"]
    depends_on: [scheduler]
    deploy:
      replicas: 2
  rvmd:
    <<: *rvmd
    entrypoint: ["rvmd"]
    depends_on: [worker]
