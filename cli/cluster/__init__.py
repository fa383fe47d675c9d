"""Commands for a cluster's admin."""
