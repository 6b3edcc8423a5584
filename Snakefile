include: "workflow/rules/common.smk"
include: "workflow/rules/cells.smk"
include: "workflow/rules/reports.smk"


rule all:
    input:
        all_targets,
