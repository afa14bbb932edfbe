# Never built. Dependabot cannot see an image behind an ARG, so it watches these copies of the real Dockerfile's bases.
# When it proposes a newer Node here, a test fails until the real Dockerfile has it too.
FROM node:24-slim
# Its version is part of its name, so change it by hand along with the line above.
FROM gcr.io/distroless/nodejs24-debian13:nonroot
