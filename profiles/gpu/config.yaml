# snakemake --profile profiles/slurm --profile profiles/gpu
# One GPU for each job that simulates. This profile has not been run on a GPU.
# Not `set-resources`, which any --set-resources on the command line would replace as a whole.
configfile: resources.yaml
