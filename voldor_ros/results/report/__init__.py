"""report.png and its plots."""
