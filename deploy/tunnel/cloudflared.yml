# A named Cloudflare tunnel in front of botsvc. Fill in the tunnel's id and your host name: see docs/deployment.md.
tunnel: TUNNEL_ID
credentials-file: /root/.cloudflared/TUNNEL_ID.json
# Its error lines quote the request's URL, which holds a hook's token.
loglevel: fatal
ingress:
  - hostname: bot.example.com
    service: http://127.0.0.1:8080
    originRequest:
      # Under the service's 75 seconds, so that no alert is sent on a connection that it is closing.
      keepAliveTimeout: 60s
  - service: http_status:404
