"""The sidecar that kube-scheduler calls as an extender."""
