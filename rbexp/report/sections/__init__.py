"""The sections of an experiment's page. Each module has `section(results) -> Section`."""
