# Set these three with --build-arg. Compose takes them from variables of the same name.
# Either base may be replaced, by a mirror or a digest. The runtime base must have Node at /nodejs/bin/node.
ARG BUILD_IMAGE=node:24-slim
ARG RUNTIME_IMAGE=gcr.io/distroless/nodejs24-debian13:nonroot
# For builders that do not set BUILDPLATFORM, such as Docker's classic one. On an ARM machine, pass linux/arm64.
ARG HOST_PLATFORM=linux/amd64

# The bundle is plain JavaScript, so one native build serves every architecture, without emulation.
FROM --platform=${BUILDPLATFORM:-$HOST_PLATFORM} $BUILD_IMAGE AS build
WORKDIR /build
COPY package.json package-lock.json ./
RUN npm ci --omit=dev --ignore-scripts --no-audit --no-fund
COPY . .
# The build reads the commit from .git. Where it cannot, as in a git worktree, pass it with --build-arg.
ARG BUILD_COMMIT
RUN npm run build && cp LICENSE dist/ && chmod -R a+rX dist

FROM $RUNTIME_IMAGE
# The release workflow adds the source, version and revision.
LABEL org.opencontainers.image.title="li-token-proxy" \
      org.opencontainers.image.description="A sidecar that fetches, renews and injects the token for the Legal Intelligence API" \
      org.opencontainers.image.licenses="MIT"
# Owned by root: the process cannot change its own code.
COPY --from=build /build/dist /app/dist
# The base's own is closed to other users, and an old runc then cannot start the image under another id.
WORKDIR /
# Probes and Prometheus come from outside the pod. The proxy port stays on loopback.
ENV LI_ADMIN_LISTEN=:8643
EXPOSE 8643
# A number, because Kubernetes cannot verify runAsNonRoot for a name.
USER 65532:65532
# Asks /startupz once, so an outage at the vendor does not make the container unhealthy.
# Podman and Buildah keep it only with --format docker.
HEALTHCHECK --interval=10s --timeout=8s --start-period=15s \
  CMD ["/nodejs/bin/node", "/app/dist/cli.js", "wait", "--timeout", "0s"]
# No shell in between: Node is process 1 and gets SIGTERM itself.
ENTRYPOINT ["/nodejs/bin/node", "/app/dist/cli.js"]
CMD ["serve"]
