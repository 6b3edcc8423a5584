# Snakemake deletes a job's outputs before it starts, which would cost a failed job the last good
# table or page. So each job here outputs a marker, and a rule that runs nothing names its files.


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
        lambda wildcards: JOBS.inputs(wildcards.experiment),
        lambda wildcards: JOBS.stamp("statistics", wildcards.experiment),
    output:
        "data/stamps/done/statistics/{experiment}",
    log:
        "logs/aggregate/{experiment}.log",
    priority: BEFORE_CELLS
    resources:
        mem_mb=request("mem_mb", "aggregate", "experiment"),
        runtime=request("runtime", "aggregate", "experiment"),
    params:
        digest=digest("statistics"),
    run:
        RUN.aggregate(log, wildcards.experiment, output[0])


rule aggregate_files:
    input:
        rules.aggregate.output,
    output:
        # Not directory(): Snakemake would put a file of its own into the store.
        "data/{experiment}.zarr/zarr.json",
        report(
            "reports/{experiment}/cells.csv",
            caption="../report/cells.rst",
            category="{experiment}",
            subcategory="Data",
        ),
    priority: BEFORE_CELLS
    params:
        digest=digest("statistics"),


rule experiment_report:
    input:
        rules.aggregate.output,
        rules.aggregate_files.output,
        lambda wildcards: JOBS.stamp("report", wildcards.experiment),
    output:
        touch("data/stamps/done/report/{experiment}"),
    log:
        "logs/reports/{experiment}.log",
    priority: BEFORE_CELLS
    localrule: True
    params:
        digest=digest("report"),
    run:
        RUN.experiment_report(log, wildcards.experiment, input[0])


rule experiment_report_files:
    input:
        rules.experiment_report.output,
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
    priority: BEFORE_CELLS
    params:
        digest=digest("report"),


rule front_page:
    input:
        JOBS.pages(),
    output:
        touch("data/stamps/done/front_page"),
    log:
        "logs/front_page.log",
    localrule: True
    run:
        RUN.front_page(log)


rule front_page_files:
    input:
        rules.front_page.output,
    output:
        "reports/index.html",
