# One Slurm array task, with one GPU, for each job of a sweep.
defaults:
  - submitit_slurm
  - _self_

partition: null
account: null
timeout_min: 120
cpus_per_task: 4
gpus_per_node: 1
mem_gb: 16
array_parallelism: 16
max_num_timeout: 3  # A job that runs out of time is queued again and resumes from its checkpoint.
