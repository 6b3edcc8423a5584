# What the rules `batch` and `shard` ask for, besides memory and time.
simulation_resources:
  gpu: 1
  slurm_partition: gpu
