# Build from the root of the repository: docker build -f docker/Dockerfile -t sharpcq .

# The runtime image needs a C library at least as new as that of the build image.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
# `release` or `dev`.
ARG PROFILE=release
# Mount a directory here to keep compiled dependencies between builds.
ARG TARGET_DIR=/target
WORKDIR /src
COPY . .
RUN cargo build --locked --profile "$PROFILE" --target-dir "$TARGET_DIR" \
    && install "$TARGET_DIR/$([ "$PROFILE" = dev ] && echo debug || echo "$PROFILE")/sharpcq" /sharpcq

FROM ${RUNTIME_IMAGE}
RUN useradd --uid 10001 --create-home sharpcq && install -d -o sharpcq /data
# For object stores behind HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /sharpcq /usr/local/bin/sharpcq
COPY examples/tour.sql /usr/share/sharpcq/tour.sql
USER 10001
WORKDIR /data
EXPOSE 7800
ENTRYPOINT ["sharpcq"]
