apiVersion: v1
kind: Namespace
metadata:
  name: mpimux-system
  labels:
    # Only for the profiler's read-only hostPath mounts. Everything else here passes `restricted`.
    pod-security.kubernetes.io/enforce: privileged
