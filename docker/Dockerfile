# From the top of the checkout: docker build -f docker/Dockerfile -t memrouter .
ARG RUST_IMAGE=rust:1.95-bookworm

FROM ${RUST_IMAGE} AS build
WORKDIR /build
COPY . .
RUN nice scripts/build && cp target/optimised/memrouter . && rm -r target

# The whole of the final image: the binary, the libraries that it loads, and the public authorities for TLS.
RUN install -Ds memrouter /image/usr/bin/memrouter \
 && ldd memrouter | grep -o '/[^ ]*' | xargs cp --parents --dereference -t /image \
 && cp --parents /etc/ssl/certs/ca-certificates.crt /image \
 && install -Dm644 LICENSE /image/usr/share/doc/memrouter/copyright \
 && mkdir -p /state/memrouter

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /state /var/lib
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
ENV PATH=/usr/bin MEMROUTER_ASYNC_DIR=/var/lib/memrouter TMPDIR=/var/lib/memrouter
VOLUME /var/lib/memrouter
EXPOSE 11211 9442
ENTRYPOINT ["/usr/bin/memrouter"]
