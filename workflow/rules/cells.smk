rule cells:
    input:
        cell_targets,


# On a cluster the cell's batch does the work, and this job only verifies the store.
rule cell:
    input:
        lambda wildcards: JOBS.batch_markers(wildcards.cell),
    output:
        touch("data/cells/{cell}/done"),
    log:
        "logs/cells/{cell}.log",
    priority: cell_priority
    localrule: True
    run:
        RUN.cell(log, wildcards.cell, threads)


# Small cells in one job: on a cluster, and in grids too large for a job each.
rule batch:
    output:
        temp(touch("data/batches/{batch}")),
    log:
        "logs/batches/{batch}.log",
    priority: lambda wildcards: JOBS.priorities[JOBS.batch(wildcards.batch)[0].name]
    resources:
        **JOBS.simulation_resources,
        mem_mb=request("mem_mb", "batch", "batch"),
        runtime=request("runtime", "batch", "batch"),
    run:
        RUN.batch(log, wildcards.batch, threads)


rule shard:
    output:
        temp(touch("data/cells/{cell}/paths_{start}_{stop}/done")),
    log:
        "logs/cells/{cell}.paths_{start}_{stop}.log",
    priority: cell_priority
    resources:
        **JOBS.simulation_resources,
        mem_mb=request("mem_mb", "shard", "cell"),
        runtime=request("runtime", "shard", "cell"),
    run:
        RUN.shard(log, wildcards.cell, wildcards.start, wildcards.stop, threads)


rule merge:
    input:
        lambda wildcards: JOBS.shard_markers(wildcards.cell),
    output:
        touch("data/cells/{cell}/merged"),
    log:
        "logs/cells/{cell}.merge.log",
    priority: BEFORE_CELLS
    resources:
        mem_mb=request("mem_mb", "merge", "cell"),
        runtime=request("runtime", "merge", "cell"),
    run:
        RUN.merge(log, wildcards.cell)
