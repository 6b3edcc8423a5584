# snakemake --profile profiles/slurm
executor: slurm
jobs: 100
local-cores: 2
# Each retry doubles the job's memory and time.
retries: 2
latency-wait: 60
# Keeps the quotes in `overrides` from being read by one more shell.
slurm-pass-command-as-script: true

# Fill in what your cluster requires.
# default-resources:
#   slurm_account: my-account
#   slurm_partition: my-partition
