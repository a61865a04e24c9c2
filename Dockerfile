FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && packaging/build-image-root target/release/ringlb /image

# The binary, glibc and the system's CA certificates. There is no shell.
FROM scratch
COPY --from=build /image /
# A number, so that Kubernetes can check `runAsNonRoot`.
USER 65532:65532
ENTRYPOINT ["/usr/bin/ringlb"]
CMD ["run", "--config", "/etc/ringlb/lb.toml"]
