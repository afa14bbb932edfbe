apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  selector:
    matchLabels:
      app: {{ .Release.Name }}
  template:
    metadata:
      labels:
        app: {{ .Release.Name }}
        # For the PodMonitor in config/kubernetes/monitoring.
        li-token-proxy: enabled
        # For the chart's own PodMonitor, if you switch that on in its place.
        {{- include "li-token-proxy.podLabels" . | nindent 8 }}
    spec:
      # With a service account token, the app might read the Secret through the API.
      automountServiceAccountToken: false
      # A pod has only one initContainers and one volumes, so include the sidecar at the top of each. Inside range or with,
      # pass $ in place of the dot. To let a condition switch it off, put the manual's "if" around each include.
      initContainers:
        {{- include "li-token-proxy.container" . | nindent 8 }}
      volumes:
        {{- include "li-token-proxy.volumes" . | nindent 8 }}
      containers:
        # Put your app here.
        - name: app
          image: {{ .Values.image | quote }}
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
