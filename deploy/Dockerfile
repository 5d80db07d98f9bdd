# From the repository's root: docker build -f deploy/Dockerfile -t reconcild .
FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && install -d /state

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/reconcild /usr/bin/
COPY --from=build --chown=65532:65532 /state /var/lib/reconcild
COPY --from=build --chown=65532:65532 /state /var/lib/reconcild-archive
USER 65532:65532
ENV RECONCILD_LISTEN=0.0.0.0:9810 RECONCILD_STATE_DIR=/var/lib/reconcild
EXPOSE 9810
ENTRYPOINT ["reconcild"]
CMD ["run", "/etc/reconcild/plants"]
