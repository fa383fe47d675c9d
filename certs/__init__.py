"""The webhook's certificates. Code only: keys are made in the cluster and never leave it."""
