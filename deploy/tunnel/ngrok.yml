# ngrok's agent, in front of botsvc. Fill in the two values in capitals: docs/deployment.md has the steps.
version: 3
agent:
  authtoken: YOUR_AUTHTOKEN
  # The local inspection page would show hook tokens to every user of this machine.
  web_addr: false
endpoints:
  - name: botsvc
    url: https://YOUR_DOMAIN.ngrok-free.dev
    upstream:
      url: http://127.0.0.1:8080
