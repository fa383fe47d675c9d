"""The one place that talks to the Kubernetes API, and what every long-running component shares."""
