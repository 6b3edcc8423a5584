"""What the Snakemake rules call: the study as jobs, their logs, and the progress display."""
