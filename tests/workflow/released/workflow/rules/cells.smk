rule cells:
    input:
        cell_targets(),


# On a cluster the cell's batch does the work, and this job only verifies the store.
rule cell:
    input:
        batch_on_cluster,
    output:
        touch("data/cells/{cell}/done"),
    log:
        "logs/cells/{cell}.log",
    priority: lambda wildcards: JOBS.priorities.get(wildcards.cell, 0)
    localrule: True
    run:
        logged(log, run_cell, JOBS.cell(wildcards.cell), ROOT, threads)


rule batch:
    output:
        temp(touch("data/batches/{batch}")),
    log:
        "logs/batches/{batch}.log",
    resources:
        mem_mb=request("mem_mb", "batch", "batch"),
        runtime=request("runtime", "batch", "batch"),
    run:
        logged(log, run_batch, JOBS.batch(wildcards.batch), ROOT, threads)


rule shard:
    output:
        temp(touch("data/cells/{cell}/paths_{start}_{stop}/done")),
    log:
        "logs/cells/{cell}.paths_{start}_{stop}.log",
    priority: lambda wildcards: JOBS.priorities.get(wildcards.cell, 0)
    resources:
        mem_mb=request("mem_mb", "shard", "cell"),
        runtime=request("runtime", "shard", "cell"),
    run:
        logged(log, run_shard, JOBS.cell(wildcards.cell), ROOT, shard_paths(wildcards), threads)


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
        logged(log, merge_shards, JOBS.cell(wildcards.cell), ROOT, JOBS.shards(wildcards.cell))
