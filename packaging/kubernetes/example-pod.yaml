# A JVM that joins its node's agent, with its image and command as they are.
# Without the `agent` volume it follows its own limit instead.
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
      args: [env, --into, /prmm]
      volumeMounts:
        - {name: prmm, mountPath: /prmm}
  containers:
    - name: app
      # Your image, which needs glibc 2.34 or later, or musl and libgcc.
      image: example-java-app:latest
      env:
        # If the image sets this too, put its value and a colon first.
        - {name: LD_PRELOAD, value: /prmm/libprmm_preload-may-precede-libasan.so}
      resources:
        requests: {memory: 512Mi}
        limits: {memory: 1Gi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
      volumeMounts:
        - {name: prmm, mountPath: /prmm, readOnly: true}
        - {name: agent, mountPath: /run/prmm, readOnly: true}
  volumes:
    - name: prmm
      emptyDir: {}
    - name: agent
      hostPath: {path: /run/prmm, type: DirectoryOrCreate}
