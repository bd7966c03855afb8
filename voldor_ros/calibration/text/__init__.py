"""Text, tables and YAML as people save them, for the readers of all formats."""
