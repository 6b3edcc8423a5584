# snakemake --profile profiles/generic
# For any scheduler with a submit command. This one is PBS; `runtime` is in minutes.
executor: cluster-generic
cluster-generic-submit-cmd: >-
  qsub -V -l select=1:ncpus={threads}:mem={resources.mem_mb}mb -l walltime={resources.runtime}:00
cluster-generic-cancel-cmd: qdel
jobs: 100
local-cores: 2
# Each retry doubles the job's memory and time.
retries: 2
latency-wait: 60
