# botsvc on SQLite, behind HTTPS. It reads .env, which deploy/compose/setup.sh writes: see docs/deployment.md.

x-subnet: &subnet 172.29.86.0/24

x-container: &container
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  botsvc:
    <<: *container
    build: .
    # Process 1 would ignore a SIGTERM that came before the service had set its handler.
    init: true
    # Orders in flight can take 35 seconds to finish.
    stop_grace_period: 45s
    env_file: .env
    # These win over .env.
    environment:
      BOTSVC_PUBLIC_URL: https://${BOTSVC_DOMAIN:?set it in .env to the DNS name of this server}
      # The service refuses to start on a domain that Caddy would not serve as it expects.
      BOTSVC_DOMAIN: ${BOTSVC_DOMAIN}
      BOTSVC_TRUSTED_PROXIES: *subnet
      BOTSVC_HOST: 0.0.0.0
      BOTSVC_PORT: "8080"
      BOTSVC_DATA_DIR: /data
      BOTSVC_BACKUP_DIR: /backups
    volumes:
      - data:/data
      - backups:/backups
    # For matplotlib's font list, and for a restore.
    tmpfs:
      - /tmp:mode=1777

  caddy:
    <<: *container
    image: caddy:2
    # The image's binary does not start without it.
    cap_add: [NET_BIND_SERVICE]
    ports:
      - "80:80"
      - "443:443"
    environment:
      DOMAIN: ${BOTSVC_DOMAIN}
      UPSTREAMS: botsvc:8080
    volumes:
      - ./deploy/Caddyfile:/etc/caddy/Caddyfile:ro
      - certificates:/data
    tmpfs:
      - /config

networks:
  default:
    ipam:
      config:
        - subnet: *subnet

volumes:
  data:
  backups:
  certificates:
