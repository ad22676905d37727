# Added to compose.yaml, it makes two replicas on PostgreSQL. See docs/deployment.md.

x-replica: &replica
  environment:
    # Directly, with no pooler: a replica holds its accounts by session locks.
    BOTSVC_DATABASE_URL: postgresql://botsvc@postgres/botsvc
    # Apart from the URL, where it would need percent-encoding.
    PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    BOTSVC_MASTER_KEY: ${BOTSVC_MASTER_KEY:?set it in .env, since every replica needs the same key}
  depends_on:
    postgres:
      condition: service_healthy

services:
  botsvc: *replica

  # A service of its own, because Caddy checks /readyz only on upstreams that are named.
  botsvc-2:
    <<: *replica
    extends:
      file: compose.yaml
      service: botsvc

  caddy:
    environment:
      UPSTREAMS: botsvc:8080 botsvc-2:8080

  postgres:
    # A later major version cannot read this one's files.
    image: postgres:17
    restart: unless-stopped
    user: postgres
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging:
      driver: local
    stop_grace_period: 45s
    environment:
      POSTGRES_USER: botsvc
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
      POSTGRES_INITDB_ARGS: --data-checksums
    healthcheck:
      # Over TCP, which is off while the first start sets the database up.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=botsvc]
      interval: 5s
      start_period: 60s
    volumes:
      - postgres:/var/lib/postgresql/data
    tmpfs:
      - /run/postgresql:mode=1777
      - /tmp:mode=1777

volumes:
  postgres:
