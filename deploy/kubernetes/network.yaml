# One network, named "example". For each site:
#   kubectl create configmap gfs-north-graph --from-file=nodes.csv
#   kubectl create secret generic gfs-north-broker --from-file=password
#   sed s/example/north/g network.yaml | kubectl apply -f -
apiVersion: apps/v1
kind: Deployment
metadata:
  name: gfs-example
  labels: &labels
    app.kubernetes.io/name: gfs-stream
    app.kubernetes.io/instance: example
spec:
  # A second daemon on a network exits with code 1, so a rolling update would never finish.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      # Kubernetes would set GFS_… variables for each Service, and the daemon reads that prefix.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: daemon
          image: gfs-stream:0.3.0
          args:
            - run
            - --network=example
            - --graph=/etc/gfs-stream/graph/nodes.csv
            - --budget=20
            - --tick=1m
            - --broker=mqtt://mosquitto:1883
            - --username=gfs-stream
            - --password-file=/etc/gfs-stream/broker/password
            - --cache=/var/cache/gfs-stream
            - --state-dir=/var/lib/gfs-stream
            - --http=0.0.0.0:9108
          ports:
            - {name: http, containerPort: 9108}
          # HTTP answers only once the basis is computed: this allows 15 minutes.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 90
          # Not /readyz: a restart does not bring a broker back.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 15
            timeoutSeconds: 5
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {cpu: "2", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: graph, mountPath: /etc/gfs-stream/graph, readOnly: true}
            - {name: broker, mountPath: /etc/gfs-stream/broker, readOnly: true}
            - {name: cache, mountPath: /var/cache/gfs-stream}
            - {name: state, mountPath: /var/lib/gfs-stream}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: graph
          configMap: {name: gfs-example-graph}
        - name: broker
          secret: {secretName: gfs-example-broker, defaultMode: 288} # 0440
        - name: cache
          emptyDir: {sizeLimit: 1Gi}
        - name: state
          persistentVolumeClaim: {claimName: gfs-example-state}
        - name: tmp
          emptyDir: {sizeLimit: 64Mi}
---
apiVersion: v1
kind: Service
metadata:
  name: gfs-example
  labels: &service-labels
    app.kubernetes.io/name: gfs-stream
    app.kubernetes.io/instance: example
spec:
  # The metrics and the live page matter most when the daemon is not ready.
  publishNotReadyAddresses: true
  selector: *service-labels
  ports:
    - {name: http, port: 9108, targetPort: http}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: gfs-example-state
spec:
  # Not NFS: SQLite needs the locks and the shared memory of a local disk.
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
