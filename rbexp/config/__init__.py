"""Reading `conf/` and overrides into checked, plain settings."""
