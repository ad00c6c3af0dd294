# A sidecar, a pool of three, a gutter, a shared journal and Prometheus, published on loopback only.
x-service: &service
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Only Docker's own names resolve, so a stopped server's is never asked of an outside resolver.
  dns: 127.0.0.1

x-memcached: &memcached
  <<: *service
  image: ${MEMCACHED_IMAGE:-memcached:1.6.45}
  command: [memcached, --memory-limit=64]

services:
  sidecar:
    <<: *service
    image: ${MEMROUTER_IMAGE:-memrouter}
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}
    command:
      - --config-file=/etc/memrouter/routes.json
      - --listen-addresses=0.0.0.0
      - --admin-addr=0.0.0.0:9442
    environment:
      MEMROUTER_STATS_FORMAT: ${MEMROUTER_STATS_FORMAT:-memcached}
    ports:
      - 127.0.0.1:${CLIENT_PORT-11211}:11211
      - 127.0.0.1:${ADMIN_PORT-9442}:9442
    volumes:
      # The folder, since an editor replaces a file and a mount of the file would keep the old one.
      - ./config:/etc/memrouter:ro
      - journal:/var/lib/memrouter
    depends_on: [cache-1, cache-2, cache-3, gutter, shared]

  cache-1: *memcached
  cache-2: *memcached
  cache-3: *memcached
  gutter: *memcached
  shared: *memcached

  prometheus:
    <<: *service
    image: ${PROMETHEUS_IMAGE:-prom/prometheus}
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus]
    ports:
      - 127.0.0.1:${PROMETHEUS_PORT-9090}:9090
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../deploy/prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - metrics:/prometheus

volumes:
  journal:
  metrics:
