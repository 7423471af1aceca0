# A JVM that joins its node's agent. Without the `agent` volume it follows its own limit instead.
apiVersion: v1
kind: Pod
metadata:
  name: prmm-example
spec:
  securityContext:
    runAsNonRoot: true
    runAsUser: 10001
  initContainers:
    - name: prmm
      image: prmm:0.1.0
      command: [cp, /usr/bin/prmm, /prmm/prmm]
      volumeMounts:
        - {name: prmm, mountPath: /prmm}
  containers:
    - name: app
      # Your image, which needs glibc 2.34 or later.
      image: example-java-app:latest
      command: [/prmm/prmm, run, --, java, -jar, /app.jar]
      env:
        # Where `prmm run` unpacks its adapters.
        - {name: XDG_CACHE_HOME, value: /prmm}
      resources:
        requests: {memory: 512Mi}
        limits: {memory: 1Gi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
      volumeMounts:
        - {name: prmm, mountPath: /prmm}
        - {name: agent, mountPath: /run/prmm, readOnly: true}
  volumes:
    - name: prmm
      emptyDir: {}
    - name: agent
      hostPath: {path: /run/prmm, type: DirectoryOrCreate}
