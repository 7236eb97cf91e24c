# The two images must have the same C library.
ARG BUILD_IMAGE=docker.io/library/rust:1-bookworm
ARG RUN_IMAGE=docker.io/library/debian:bookworm-slim

# This stage runs on the builder's own processor and cross-compiles, so that nothing needs emulation.
FROM --platform=$BUILDPLATFORM ${BUILD_IMAGE} AS build
ARG TARGETARCH
ARG PROFILE=release
WORKDIR /source
COPY packaging/image.sh packaging/
RUN packaging/image.sh install-tools
COPY . .
RUN packaging/image.sh build

# An older buildah would keep the platform of the stage before.
FROM --platform=linux/$TARGETARCH ${RUN_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/plcgate /usr/local/bin/
COPY --from=build --chown=10001:10001 /out/volume /config
COPY --from=build --chown=10001:10001 /out/volume /data
COPY --from=build --chown=10001:10001 /out/volume /certs
ENV PLCGATE_CONFIG=/config/plcgate.toml PLCGATE_GATEWAY__DATA_DIR=/data PLCGATE_GATEWAY__CERTS_DIR=/certs
USER 10001:10001
VOLUME ["/config", "/data", "/certs"]
EXPOSE 4840 7700 8080
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["/usr/local/bin/plcgate", "health"]
STOPSIGNAL SIGTERM
ENTRYPOINT ["/usr/local/bin/plcgate"]
CMD ["run", "--setup"]
