rule stamp:
    output:
        "data/stamps/{stage}/{experiment}/{digest}",
    log:
        "logs/stamps/{stage}.{experiment}.{digest}.log",
    priority: BEFORE_CELLS
    localrule: True
    run:
        write_stamp(EXPERIMENTS[wildcards.experiment], output[0])


rule aggregate:
    input:
        lambda wildcards: JOBS.markers(wildcards.experiment),
        lambda wildcards: JOBS.stamp("statistics", wildcards.experiment),
    output:
        # Not directory(): Snakemake would put a file of its own into the store.
        "data/{experiment}.zarr/zarr.json",
        report(
            "reports/{experiment}/cells.csv",
            caption="../report/cells.rst",
            category="{experiment}",
            subcategory="Data",
        ),
    log:
        "logs/aggregate/{experiment}.log",
    priority: BEFORE_CELLS
    resources:
        mem_mb=request("mem_mb", "aggregate", "experiment"),
        runtime=request("runtime", "aggregate", "experiment"),
    params:
        digest=lambda wildcards: JOBS.digests["statistics", wildcards.experiment],
    run:
        logged(log, aggregate_experiment, wildcards.experiment)


rule experiment_report:
    input:
        rules.aggregate.output,
        lambda wildcards: JOBS.stamp("report", wildcards.experiment),
    output:
        "reports/{experiment}/index.html",
        report(
            directory("reports/{experiment}/tables"),
            patterns=["{name,[^.].*}"],
            caption="../report/table.rst",
            category="{experiment}",
            subcategory="Tables",
        ),
        report(
            directory("reports/{experiment}/figures"),
            patterns=["{name,[^.].*}"],
            caption="../report/figure.rst",
            category="{experiment}",
            subcategory="Figures",
        ),
    log:
        "logs/reports/{experiment}.log",
    priority: BEFORE_CELLS
    localrule: True
    params:
        digest=lambda wildcards: JOBS.digests["report", wildcards.experiment],
    run:
        draw(log, "experiment_report", EXPERIMENTS[wildcards.experiment], ROOT)


rule front_page:
    input:
        JOBS.pages(),
    output:
        "reports/index.html",
    log:
        "logs/front_page.log",
    localrule: True
    run:
        draw(log, "front_page", ROOT, list(EXPERIMENTS))
