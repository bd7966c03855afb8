"""The `voldor` command."""
