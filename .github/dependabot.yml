version: 2
updates:
  - package-ecosystem: npm
    directory: /
    schedule:
      interval: weekly
    # A hijacked release is usually withdrawn within days. Security updates do not wait.
    cooldown:
      default-days: 7
    # A major version gets a pull request of its own.
    groups:
      bundled:
        dependency-type: production
        update-types: [minor, patch]
      tools:
        dependency-type: development
        update-types: [minor, patch]
    ignore:
      # The types are those of the oldest Node that is supported.
      - dependency-name: "@types/node"
        update-types: ["version-update:semver-major"]

  - package-ecosystem: github-actions
    directory: /
    schedule:
      interval: weekly
    cooldown:
      default-days: 7
    groups:
      actions:
        patterns: ["*"]

  - package-ecosystem: docker
    directory: /scripts/base-images
    schedule:
      interval: weekly

  - package-ecosystem: docker-compose
    directory: /
    schedule:
      interval: monthly
    groups:
      compose:
        patterns: ["*"]
