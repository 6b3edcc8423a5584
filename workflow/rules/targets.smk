# Snakemake rebuilds a missing intermediate file only if a target names it, so these name them all.
rule all:
    default_target: True
    input:
        "reports/index.html",
        [JOBS.stamp(stage, name) for stage, name in JOBS.digests],
        [JOBS.marker(name) for name in JOBS.study.cells],
        expand("data/{experiment}.zarr/zarr.json", experiment=EXPERIMENTS),
        expand(
            "reports/{experiment}/{item}",
            experiment=EXPERIMENTS,
            item=["cells.csv", "index.html", "tables", "figures"],
        ),


rule cells:
    input:
        [JOBS.stamp("statistics", name) for name in EXPERIMENTS],
        [JOBS.marker(name) for name in JOBS.study.cells],
