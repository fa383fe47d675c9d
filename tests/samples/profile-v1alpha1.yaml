apiVersion: mpimux.io/v1alpha1
kind: MPIProfile
metadata: {name: sample}
spec:
  source: pmpi
  sampleSeconds: 60.5
  ranks:
    - {rank: 0, duty: 0.1, occupancy: 0.99, throttled: 0.01, peakMemoryBytes: 134217728, threads: 2, queued: 0.02, yielding: 0.95, pod: worker/0}
    - {rank: 1, duty: 0.86}
  calls: {MPI_Waitall: 0.4}
