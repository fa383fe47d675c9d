"""The DaemonSet: reads cgroups and rank records, and publishes what it finds."""
