apiVersion: v2
name: mpimux
description: Measure, size and pack MPI jobs on Kubernetes
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
