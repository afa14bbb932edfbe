# config/kubernetes/refresh-copies.js writes each part of this file that is marked as a copy.
# An app with the sidecar as an ordinary container, for clusters without native sidecars.
#
# - Kubernetes holds the app back for only 60 s, even with LI_START_WITHOUT_TOKEN=never. It then stops the sidecar and
#   starts the app, but the pod does not become ready.
# - On SIGTERM the sidecar serves for 30 s more, and gives running requests another 25 s.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: li-example
spec:
  selector:
    matchLabels:
      app: li-example
  template:
    metadata:
      labels:
        app: li-example
        # The PodMonitor finds pods by this label.
        li-token-proxy: enabled
      annotations:
        # For kubectl logs and exec.
        kubectl.kubernetes.io/default-container: app
        # The OpenTelemetry Operator would otherwise put its agent in the first container, which is the sidecar.
        instrumentation.opentelemetry.io/container-names: app
    spec:
      # With a service account token, the app might read the Secret through the API.
      automountServiceAccountToken: false
      # Room for LI_SHUTDOWN_DELAY plus LI_SHUTDOWN_TIMEOUT (25 s).
      terminationGracePeriodSeconds: 60
      containers:
        # First in the list: the kubelet starts the next container only when this one's postStart has ended.
        - name: li-token-proxy
          lifecycle:
            postStart:
              exec:
                command: [/nodejs/bin/node, /app/dist/cli.js, wait]
          # copy of ../../sidecar/patch.yaml container
          # A placeholder: rename it with images: in your kustomization.yaml.
          image: li-token-proxy
          ports:
            # For probes and Prometheus. The proxy port, 8642, is on the pod's loopback only.
            # This one has no login and shows no secret. A NetworkPolicy can narrow who reaches it.
            - name: li-admin
              containerPort: 8643
          # If the sidecar exits with an error, kubectl describe shows its last words, such as which setting is bad.
          terminationMessagePolicy: FallbackToLogsOnError
          # Passes with the first token, or after 10 s of an outage. Rejected credentials stop a rollout here.
          # LI_START_WITHOUT_TOKEN changes that.
          startupProbe:
            httpGet: { path: /startupz, port: li-admin }
            periodSeconds: 1
            timeoutSeconds: 3
            # Ten minutes: a restart would only reset the back-off that spares the account.
            failureThreshold: 600
          # Never depends on the vendor, because a restart would not mend an outage.
          livenessProbe:
            httpGet: { path: /livez, port: li-admin }
            timeoutSeconds: 3
          # No readinessProbe: in an outage at the vendor it would take the whole app out of service.
          # If the app is useless without the API, add one on /readyz.
          resources:
            # Covers the measured peak at full speed with 32 connections.
            requests: { cpu: 20m, memory: 96Mi }
            # The kernel's buffers for slow downloads count toward the limit, and this has room for 64 of them. A limit
            # reserves nothing on the node. No CPU limit: throttling would delay the app's calls.
            limits: { memory: 512Mi }
          # Meets the restricted Pod Security profile. No user id: the image has one, and OpenShift assigns its own.
          # Elsewhere the sidecar runs as the pod's runAsUser, or as 65532 if the pod has none.
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            # In this container only, so the app cannot read it. No subPath, which would cut it off from updates.
            - name: li-credentials
              mountPath: /etc/li-token-proxy
              readOnly: true
          env:
            # Files, unlike variables, follow a changed Secret without a restart.
            - name: LI_CLIENT_ID_FILE
              value: /etc/li-token-proxy/client-id
            - name: LI_CLIENT_SECRET_FILE
              value: /etc/li-token-proxy/client-secret
            # end copy
            # Both containers get SIGTERM at once. Keep serving for as long as the app takes to finish.
            - name: LI_SHUTDOWN_DELAY
              value: 30s
        # Put your app here. This stand-in borrows the sidecar's image for its Node.
        - name: app
          image: li-token-proxy
          command: [/nodejs/bin/node, --input-type=module, --eval]
          args:
            - |
              process.on('SIGTERM', () => process.exit());
              while (true) {
                const answer = await fetch(process.env.LI_ENDPOINT + '/search?q=huurrecht&rows=1');
                console.log('The search got', answer.status);
                await new Promise((resolve) => setTimeout(resolve, 60_000));
              }
          env:
            # All that the app needs to know.
            - name: LI_ENDPOINT
              value: http://localhost:8642
          # The restricted Pod Security profile holds for every container.
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
      volumes:
        # copy of ../../sidecar/patch.yaml volumes
        - name: li-credentials
          secret:
            secretName: li-token-proxy
        # end copy
