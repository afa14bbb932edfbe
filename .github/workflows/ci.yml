name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    container:
      # Debian, whose packages .ci/install-tools names. The tests run on the Node 20, 22, 24 and 26 that it installs.
      image: node:20-bookworm
      # The image test mounts file systems. --init collects the processes that tests leave to end.
      options: --privileged --init
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          # The rollout test builds an earlier release.
          fetch-depth: 0
      # The checkout belongs to the runner's user, and the container runs as root.
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - uses: mamba-org/setup-micromamba@v3
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
      # The runners have cgroup v2, on which .ci/cluster does not start. The next job runs those tests.
      - run: bash .ci/run --no-cluster

  cluster:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    env:
      CLUSTER_CONTEXT: kind-li-test
      CLUSTER_LOAD_IMAGE: kind load image-archive --name li-test
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          # The rolling update starts from an earlier release.
          fetch-depth: 0
      - uses: mamba-org/setup-micromamba@v3
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
      - run: bash .ci/install-tools --for-own-cluster
      - run: echo "$PWD/.tools/conda/bin" >>"$GITHUB_PATH"
      - run: npm ci --ignore-scripts
      # Only building the images needs root. Git lets root read a checkout that belongs to the user of sudo.
      - run: sudo env "PATH=$PATH" node test/cluster/build-images.js "$RUNNER_TEMP/images"
      # Change these two together: a node image is built for one release of kind, whose notes list its digest.
      - run: GOBIN=$PWD/.tools/conda/bin go install sigs.k8s.io/kind@v0.33.0
      - run: >-
          kind create cluster --name li-test --wait 5m
          --image kindest/node:v1.34.11@sha256:44e222ee2132dab25ff87301682f89eb82c7880ea3a1bf543bfe9708fd08d67d
      - run: CLUSTER_IMAGES=$RUNNER_TEMP/images npm run test:cluster

  # A tag such as v1.2.3 publishes the image under the repository's name, and attests its provenance and its SBOM.
  publish:
    if: github.ref_type == 'tag'
    needs: [test, cluster]
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    permissions:
      contents: read
      packages: write
      # To sign and store the attestations.
      id-token: write
      attestations: write
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: The tag is the version that the sidecar reports
        run: test "$GITHUB_REF_NAME" = "v$(node -p 'require("./package.json").version')"
      # No emulator is needed: the Dockerfile runs nothing in the target's architecture.
      - uses: docker/setup-buildx-action@v4
      - uses: docker/login-action@v4
        with:
          registry: ghcr.io
          username: ${{ github.actor }}
          password: ${{ secrets.GITHUB_TOKEN }}
      # Also puts the name in lower case.
      - id: meta
        uses: docker/metadata-action@v6
        with:
          images: ghcr.io/${{ github.repository }}
          tags: |
            type=semver,pattern={{version}}
            type=semver,pattern={{major}}.{{minor}}
      - id: build
        uses: docker/build-push-action@v7
        with:
          context: .
          platforms: linux/amd64,linux/arm64
          push: true
          tags: ${{ steps.meta.outputs.tags }}
          # Not all of metadata-action's labels: they would replace the Dockerfile's title, description and licence.
          labels: |
            org.opencontainers.image.source=${{ github.server_url }}/${{ github.repository }}
            org.opencontainers.image.version=${{ steps.meta.outputs.version }}
            org.opencontainers.image.revision=${{ github.sha }}
      - id: image
        name: Take the SBOM from the image that was pushed
        env:
          DIGEST: ${{ steps.build.outputs.digest }}
        run: |
          name=ghcr.io/${GITHUB_REPOSITORY,,}
          echo "name=$name" >>"$GITHUB_OUTPUT"
          container=$(docker create "$name@$DIGEST")
          docker cp "$container:/app/dist/sbom.cdx.json" .
      # In a private repository, these two steps need GitHub Enterprise Cloud.
      - name: Attest the provenance
        uses: actions/attest@v4
        with:
          subject-name: ${{ steps.image.outputs.name }}
          subject-digest: ${{ steps.build.outputs.digest }}
          push-to-registry: true
          # Only an organisation's repository can have one.
          create-storage-record: false
      - name: Attest the SBOM
        uses: actions/attest@v4
        with:
          subject-name: ${{ steps.image.outputs.name }}
          subject-digest: ${{ steps.build.outputs.digest }}
          sbom-path: sbom.cdx.json
          push-to-registry: true
          create-storage-record: false
