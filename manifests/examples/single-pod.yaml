# All ranks in one pod. Nothing here mentions mpimux.
# The program comes from: kubectl create configmap program --from-file=imbalanced.py
apiVersion: batch/v1
kind: Job
metadata:
  generateName: single-pod-
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      securityContext: {runAsUser: 1000}
      containers:
        - name: solver
          image: mpimux.test/openfoam:1
          command: [mpirun, --timeout, "300", -np, "2", python3, /program/imbalanced.py]
          volumeMounts:
            - {name: program, mountPath: /program}
      volumes:
        - {name: program, configMap: {name: program}}
