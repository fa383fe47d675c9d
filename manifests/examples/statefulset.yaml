# StatefulSet workers and a launcher Job, within Pod Security `restricted` and on a read-only root.
# It needs ssh.yaml, and the program ConfigMap of single-pod.yaml.
apiVersion: v1
kind: Service
metadata: {name: workers}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: workers}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: workers
  annotations: {mpimux.io/job: workers}
spec:
  serviceName: workers
  replicas: 2
  selector: {matchLabels: {app: workers}}
  template:
    metadata:
      labels: {app: workers}
    spec:
      terminationGracePeriodSeconds: 2
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {app: workers}}}
      securityContext: {runAsUser: 1000, runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: main
          image: mpimux.test/openfoam:1
          command: [/usr/sbin/sshd, -De, -f, /ssh/sshd_config]
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: ssh, mountPath: /ssh}, {name: program, mountPath: /program}, {name: tmp, mountPath: /tmp}]
      volumes:
        - {name: ssh, projected: {sources: [{secret: {name: ssh}}, {configMap: {name: ssh}}]}}
        - {name: program, configMap: {name: program}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: launcher
  annotations: {mpimux.io/job: workers}
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      securityContext: {runAsUser: 1000, runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: main
          image: mpimux.test/openfoam:1
          command:
            - bash
            - -c
            - |
              source /ssh/connect.sh workers-0.workers workers-1.workers
              mpirun --timeout 300 -np 2 --host workers-0.workers,workers-1.workers python3 /program/imbalanced.py 400
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: ssh, mountPath: /ssh}, {name: program, mountPath: /program}, {name: tmp, mountPath: /tmp}]
      volumes:
        - {name: ssh, projected: {sources: [{secret: {name: ssh}}, {configMap: {name: ssh}}]}}
        - {name: program, configMap: {name: program}}
        - {name: tmp, emptyDir: {}}
