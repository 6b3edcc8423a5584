include: "workflow/rules/common.smk"
include: "workflow/rules/targets.smk"
include: "workflow/rules/cells.smk"
include: "workflow/rules/reports.smk"
