"""The `mpimux` command."""
