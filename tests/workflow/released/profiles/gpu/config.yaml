# snakemake --profile profiles/slurm --profile profiles/gpu
# One GPU for each job that simulates. This profile has not been run on a GPU.
set-resources:
  batch:
    gpu: 1
    slurm_partition: gpu
  shard:
    gpu: 1
    slurm_partition: gpu
