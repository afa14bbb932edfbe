# The sidecar, stated once. The examples and the Helm chart hold copies of the marked parts.
# After a change in the repository, run: node config/kubernetes/refresh-copies.js
#
# Keep the comments in JSON: Kustomize reads them as a schema. With them it adds to those lists in every kind, also one
# that it does not know, and leaves your containers alone, of which it would drop a repeated port.
# Any other list added here would replace yours. Change your own containers in a patch of your own.
# To change a setting for all your workloads, add its variable to the end of env.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: chosen-by-the-target-in-kustomization-yaml
spec:
  template:
    metadata:
      labels:
        # The PodMonitor finds pods by this label.
        li-token-proxy: enabled
    # {"type":"object"}
    spec:
      # {"type":"array","items":{},"x-kubernetes-patch-strategy":"merge","x-kubernetes-patch-merge-key":"name"}
      initContainers:
        - name: li-token-proxy
          # Makes it a native sidecar: it starts before the app, and is stopped after it, so it needs no shutdown delay.
          # It goes first among the init containers, so yours can use the API too.
          restartPolicy: Always
          # part container
          # A placeholder: rename it with images: in your kustomization.yaml.
          image: li-token-proxy
          # {"$ref":"#/definitions/io.k8s.api.core.v1.Container/properties/ports"}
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
            # part requests
            # Covers the measured peak at full speed with 32 connections.
            requests: { cpu: 20m, memory: 96Mi }
            # end part
            # The kernel's buffers for slow downloads count toward the limit, and this has room for 64 of them. A limit
            # reserves nothing on the node. No CPU limit: throttling would delay the app's calls.
            limits: { memory: 512Mi }
          # Meets the restricted Pod Security profile. No user id: the image has one, and OpenShift assigns its own.
          # Elsewhere the sidecar runs as the pod's runAsUser, or as 65532 if the pod has none.
          securityContext:
            # part securityContext
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
            # end part
          # {"$ref":"#/definitions/io.k8s.api.core.v1.Container/properties/volumeMounts"}
          volumeMounts:
            # In this container only, so the app cannot read it. No subPath, which would cut it off from updates.
            - name: li-credentials
              mountPath: /etc/li-token-proxy
              readOnly: true
          # {"$ref":"#/definitions/io.k8s.api.core.v1.Container/properties/env"}
          env:
            # Files, unlike variables, follow a changed Secret without a restart.
            - name: LI_CLIENT_ID_FILE
              value: /etc/li-token-proxy/client-id
            - name: LI_CLIENT_SECRET_FILE
              value: /etc/li-token-proxy/client-secret
          # end part
      # {"$ref":"#/definitions/io.k8s.api.core.v1.PodSpec/properties/volumes"}
      volumes:
        # part volumes
        - name: li-credentials
          secret:
            secretName: li-token-proxy
        # end part
