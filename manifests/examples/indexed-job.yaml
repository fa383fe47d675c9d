# An Indexed Job whose first pod launches. It needs ssh.yaml, and the program ConfigMap of single-pod.yaml.
apiVersion: v1
kind: Service
metadata: {name: indexed}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: indexed}
---
apiVersion: batch/v1
kind: Job
metadata: {name: indexed}
spec:
  completionMode: Indexed
  completions: 2
  parallelism: 2
  backoffLimit: 0
  successPolicy: {rules: [{succeededIndexes: "0"}]}
  template:
    metadata:
      labels: {app: indexed}
    spec:
      subdomain: indexed
      restartPolicy: Never
      terminationGracePeriodSeconds: 2
      securityContext: {runAsUser: 1000}
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {app: indexed}}}
      containers:
        - name: solver
          image: mpimux.test/openfoam:1
          env: [{name: STEPS, value: "400"}]
          command:
            - bash
            - -c
            - |
              [ "$JOB_COMPLETION_INDEX" = 0 ] || exec /usr/sbin/sshd -De -f /ssh/sshd_config
              source /ssh/connect.sh indexed-1.indexed
              mpirun --timeout 300 -np 2 --host localhost,indexed-1.indexed python3 /program/imbalanced.py "$STEPS"
          volumeMounts: [{name: ssh, mountPath: /ssh}, {name: program, mountPath: /program}]
      volumes:
        - {name: ssh, projected: {sources: [{secret: {name: ssh}}, {configMap: {name: ssh}}]}}
        - {name: program, configMap: {name: program}}
