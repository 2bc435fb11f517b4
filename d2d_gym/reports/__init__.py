"""`evaluate` and `sweep`, with their reports, tables, figures and result files."""
