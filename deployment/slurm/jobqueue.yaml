jobqueue:
  slurm:
    # One Slurm job. A process per core suits decompression, which partly holds the GIL.
    cores: 8
    processes: 8
    memory: 32GiB
    walltime: "01:00:00"
    death-timeout: 60 # workers give their nodes back this long after the scheduler has gone
    # queue: normal
    # account: my-project
    # interface: ib0
