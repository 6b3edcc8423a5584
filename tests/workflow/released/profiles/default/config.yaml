# Snakemake applies this profile to every run, on top of any --profile.

# Jobs are threads of one process, so they share JAX and its compiled kernels.
force-use-threads: true
scheduler: greedy
keep-going: true
rerun-incomplete: true
# Not `input`: a cell's inputs differ between a cluster and a laptop, and its numbers do not.
rerun-triggers: [mtime, params, code]
quiet: host
# The scheduler looks at every waiting job whenever one ends; this bounds that work in large grids.
scheduler-subsample: 1000
