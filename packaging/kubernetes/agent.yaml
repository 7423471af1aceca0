# One agent a node. docs/operating.md says what has and has not been tested.
apiVersion: v1
kind: Namespace
metadata:
  name: prmm
  labels:
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: prmm
  namespace: prmm
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: prmm
  template:
    metadata:
      labels:
        app.kubernetes.io/name: prmm
    spec:
      # The agent must be able to name the processes that join it.
      hostPID: true
      automountServiceAccountToken: false
      priorityClassName: system-node-critical
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: agent
          image: prmm:0.1.0
          args: [agent, --metrics, "0.0.0.0:9464"]
          ports:
            - name: metrics
              containerPort: 9464
          readinessProbe:
            exec:
              command: [prmm, status]
          resources:
            requests: {cpu: 20m, memory: 96Mi}
            limits: {memory: 96Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              # Add SYS_ADMIN on nodes where kernel.perf_event_paranoid is above 2.
              add: [BPF, PERFMON, SYS_NICE, SYS_PTRACE]
            # The default profiles refuse process_madvise on other containers' processes.
            appArmorProfile: {type: Unconfined}
            seccompProfile: {type: Unconfined}
          volumeMounts:
            - {name: run, mountPath: /run/prmm}
            - {name: cgroups, mountPath: /sys/fs/cgroup, readOnly: true}
      volumes:
        - name: run
          hostPath: {path: /run/prmm, type: DirectoryOrCreate}
        - name: cgroups
          hostPath: {path: /sys/fs/cgroup, type: Directory}
