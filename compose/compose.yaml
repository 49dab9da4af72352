# A Ballast cluster on one machine. See docs/deployment.md.

x-build: &build
  context: ..
  dockerfile: compose/Dockerfile
  args: [GO_IMAGE, BASE_IMAGE]

x-container: &container
  build: {<<: *build, target: ballast}
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [control]

x-nats: &nats
  <<: *container
  command: [nats]
  secrets: [nats-control, nats-agent, nats-scheduler, nats-balancer, nats-cluster]
x-nats-settings: &nats-settings
  BALLAST_NATS_ADDR: 0.0.0.0:4222
  BALLAST_NATS_CLUSTER_ADDR: 0.0.0.0:6222
  BALLAST_NATS_ROUTES: nats-1:6222,nats-2:6222,nats-3:6222
  # Every client is given all three names, and a container's address may change.
  BALLAST_NATS_ADVERTISE: none
  BALLAST_NATS_CONTROL_PASSWORD_FILE: /run/secrets/nats-control
  BALLAST_NATS_AGENT_PASSWORD_FILE: /run/secrets/nats-agent
  BALLAST_NATS_SCHEDULER_PASSWORD_FILE: /run/secrets/nats-scheduler
  BALLAST_NATS_BALANCER_PASSWORD_FILE: /run/secrets/nats-balancer
  BALLAST_NATS_CLUSTER_PASSWORD_FILE: /run/secrets/nats-cluster

x-control: &control
  <<: *container
  secrets: [nats-control]
x-control-settings: &control-settings
  BALLAST_NATS_URL: &nats-url nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
  BALLAST_NATS_PASSWORD_FILE: /run/secrets/nats-control
  BALLAST_NATS_REPLICAS: "3"

x-ingest: &ingest
  <<: *container
  command: [ingest]
  secrets: [nats-control, auth-key]
  environment:
    <<: *control-settings
    BALLAST_AUTH_KEY_FILE: /run/secrets/auth-key

x-agent: &agent
  <<: *container
  networks: [control, traffic]
  secrets: [nats-agent]
  # Open calls have 30 s to finish.
  stop_grace_period: 40s
  environment:
    BALLAST_NATS_URL: *nats-url
    BALLAST_NATS_PASSWORD_FILE: /run/secrets/nats-agent
    BALLAST_PROXY_WEIGHTS: "true"

x-backend: &backend
  <<: *container
  build: {<<: *build, target: sample-backend}
  networks: [traffic]

services:
  nats-1:
    <<: *nats
    environment: {<<: *nats-settings, BALLAST_NATS_NAME: nats-1, BALLAST_NATS_CLUSTER_ADVERTISE: "nats-1:6222"}
    volumes: ["nats-1:/data"]
  nats-2:
    <<: *nats
    environment: {<<: *nats-settings, BALLAST_NATS_NAME: nats-2, BALLAST_NATS_CLUSTER_ADVERTISE: "nats-2:6222"}
    volumes: ["nats-2:/data"]
  nats-3:
    <<: *nats
    environment: {<<: *nats-settings, BALLAST_NATS_NAME: nats-3, BALLAST_NATS_CLUSTER_ADVERTISE: "nats-3:6222"}
    volumes: ["nats-3:/data"]

  ingest-1:
    <<: *ingest
    hostname: ingest-1
    ports: ["127.0.0.1:${INGEST_1_PORT-8080}:8080"]
  ingest-2:
    <<: *ingest
    hostname: ingest-2
    ports: ["127.0.0.1:${INGEST_2_PORT-8081}:8080"]

  worker-1:
    <<: *control
    command: [worker]
    environment: {<<: *control-settings, BALLAST_WORKER_ID: worker-1}
  worker-2:
    <<: *control
    command: [worker]
    environment: {<<: *control-settings, BALLAST_WORKER_ID: worker-2}
  health-stats:
    <<: *control
    command: [health-stats]
    environment: {<<: *control-settings, BALLAST_HEALTH_STATS_ID: health-stats}

  nginx:
    <<: *agent
    build: {<<: *build, target: nginx}
    hostname: nginx
    volumes: ["nginx:/data"]
    ports: ["127.0.0.1:${NGINX_PORT-8000}:8000"]
  haproxy:
    <<: *agent
    build: {<<: *build, target: haproxy}
    hostname: haproxy
    volumes: ["haproxy:/data"]
    ports: ["127.0.0.1:${HAPROXY_PORT-8001}:8000"]

  blue: {<<: *backend, hostname: blue}
  green: {<<: *backend, hostname: green}

networks:
  control:
  traffic:

volumes:
  nats-1:
  nats-2:
  nats-3:
  nginx:
  haproxy:

secrets:
  auth-key: {file: "${SECRETS:-./secrets}/auth-key"}
  nats-control: {file: "${SECRETS:-./secrets}/nats-control"}
  nats-agent: {file: "${SECRETS:-./secrets}/nats-agent"}
  nats-scheduler: {file: "${SECRETS:-./secrets}/nats-scheduler"}
  nats-balancer: {file: "${SECRETS:-./secrets}/nats-balancer"}
  nats-cluster: {file: "${SECRETS:-./secrets}/nats-cluster"}
