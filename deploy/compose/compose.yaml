# cp .env.example .env, fill it in, and: docker compose up --build
# The status page is at http://127.0.0.1:7401, and asks for WARMSIDE_TOKEN.
#
# An app of your own joins a sidecar with:
#   volumes: [run-a:/run/warmside]
#   group_add: ["10001"]
#   environment: {WARMSIDE_ADDRESS: /run/warmside}
name: warmside

x-warmside: &warmside
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  stop_grace_period: 45s
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-sidecar-settings: &sidecar-settings
  WARMSIDE_SERVER: server:7400
  WARMSIDE_TOKEN: ${WARMSIDE_TOKEN:?see .env.example}
  WARMSIDE_METRICS_TOKEN: ${WARMSIDE_TOKEN:?see .env.example}
  WARMSIDE_HTTP: 0.0.0.0:7402
  WARMSIDE_GROUP: "10001"
  WARMSIDE_MEMORY: ${SIDECAR_MEMORY:-256MiB}
  WARMSIDE_DISK: ${SIDECAR_DISK:-10GB}

x-sidecar: &sidecar
  <<: *warmside
  command: [sidecar]
  depends_on: [server]
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:7402/readyz')"]
    interval: 10s

x-run-folder: &run-folder
  driver_opts:
    type: tmpfs
    device: tmpfs
    o: size=${SIDECAR_RUN_FOLDER:-320m},uid=10001,gid=10001,mode=0750

services:
  redis:
    image: redis:7.4
    restart: unless-stopped
    user: redis
    # The password goes in through standard input, for arguments can be read by every user of the host.
    entrypoint:
      - sh
      - -c
      - |
        exec redis-server - "$$@" <<END
        requirepass $$REDIS_PASSWORD
        END
      - sh
    command: [--maxmemory, 2gb, --maxmemory-policy, allkeys-lru, --save, "3600 1"]
    environment:
      REDIS_PASSWORD: ${REDIS_PASSWORD:?see .env.example}
    volumes: [redis:/data]

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: warmside
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?see .env.example}
    volumes: [postgres:/var/lib/postgresql/data]

  samba:
    build: samba
    restart: unless-stopped
    init: true
    environment:
      SAMBA_PASSWORD: ${SAMBA_PASSWORD:?see .env.example}
    volumes: ["${MEDIA_FOLDER:-./media}:/media:ro"]

  server:
    <<: *warmside
    command: [server]
    depends_on: [redis, postgres, samba]
    environment:
      WARMSIDE_REDIS: redis://:${REDIS_PASSWORD}@redis:6379
      WARMSIDE_POSTGRES: postgresql://warmside:${POSTGRES_PASSWORD}@postgres:5432/warmside
      WARMSIDE_ORIGIN: smb://media@samba:445/media
      WARMSIDE_ORIGIN_PASSWORD: ${SAMBA_PASSWORD}
      WARMSIDE_ORIGIN_READ_ONLY: "true"
      WARMSIDE_TOKEN: ${WARMSIDE_TOKEN:?see .env.example}
      WARMSIDE_LISTEN: 0.0.0.0:7400
      WARMSIDE_HTTP: 0.0.0.0:7401
    ports: ["127.0.0.1:7400:7400", "127.0.0.1:7401:7401"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:7401/readyz')"]
      interval: 10s

  sidecar-a:
    <<: *sidecar
    environment:
      <<: *sidecar-settings
      WARMSIDE_HOST_NAME: a
      WARMSIDE_PUBLIC_URL: http://127.0.0.1:7402
    ports: ["127.0.0.1:7402:7402"]
    volumes: [run-a:/run/warmside, disk-a:/var/cache/warmside]

  sidecar-b:
    <<: *sidecar
    environment:
      <<: *sidecar-settings
      WARMSIDE_HOST_NAME: b
      WARMSIDE_PUBLIC_URL: http://127.0.0.1:7403
    ports: ["127.0.0.1:7403:7402"]
    volumes: [run-b:/run/warmside, disk-b:/var/cache/warmside]

volumes:
  redis:
  postgres:
  disk-a:
  disk-b:
  run-a: *run-folder
  run-b: *run-folder
