#!/bin/sh
# Runs botsvc setup in a container, starts the service with Compose, and checks it. The host needs no Python.
# Arguments go to botsvc setup, which sees only this clone's files, and the two variables below.
set -eu
cd "$(dirname "$0")/../.."

# Compose cannot run this step: it needs the .env that the step writes.
docker build --tag botsvc-setup .

terminal=
if [ -t 0 ] && [ -t 1 ]; then terminal=--tty; fi
# So that .env belongs to you. In rootless Docker, the container's root is you.
user="$(id -u):$(id -g)"
case $(docker info --format '{{.SecurityOptions}}') in *rootless*) user=0:0 ;; esac
docker run --rm --interactive $terminal --user "$user" --volume "$PWD:/project" --workdir /project \
    --env BOTSVC_TELEGRAM_TOKEN --env BOTSVC_HEARTBEAT_URL \
    botsvc-setup setup --reach compose --no-doctor "$@"

if ! docker compose up --detach --build --wait; then
    docker compose logs --tail 20 botsvc
    exit 1
fi
echo "A first certificate can take a minute. To check again: docker compose exec botsvc botsvc doctor"
docker compose exec -T botsvc botsvc doctor
