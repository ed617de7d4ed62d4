# The `axess` command. From this folder: docker build --tag axess .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path axess-cli --root /out

# It has glibc and the web's root certificates, and no shell.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /out/bin/axess /usr/local/bin/axess
# Kubernetes can check `runAsNonRoot` only against a number.
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/axess"]
CMD ["authz", "--config", "/etc/axess/axess.toml", "--listen", "0.0.0.0:9191", "--admin", "0.0.0.0:9192"]
