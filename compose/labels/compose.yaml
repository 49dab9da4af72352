# Ballast in front of labelled containers. See docs/docker.md.

x-key: &key
  BALLAST_AUTH_KEY: ${EXAMPLE_KEY:?run ./prepare first}

x-web: &web
  build: {context: ., target: app}
  labels:
    ballast.service: web
  healthcheck:
    test: [CMD, /bin/app, -check, "http://127.0.0.1:8080"]
    interval: 2s

services:
  ballast:
    build: {context: ., target: ballast}
    command: [serve]
    environment:
      <<: *key
      BALLAST_HTTP_ADDR: 0.0.0.0:8080
      BALLAST_PROXY_ADDR: 0.0.0.0:8000
      BALLAST_AGENT_ID: example
    volumes: ["data:/data"]
    ports: ["127.0.0.1:${API_PORT-8080}:8080", "127.0.0.1:${PROXY_PORT-8000}:8000"]

  ballast-docker:
    build: {context: ., target: ballast}
    command: [docker]
    environment:
      <<: *key
      BALLAST_URL: http://ballast:8080
    volumes: ["/var/run/docker.sock:/var/run/docker.sock"]

  web-v1:
    <<: *web
    command: [-version, v1]

  # A service with a profile starts only when it is named.
  web-v2:
    <<: *web
    command: [-version, v2]
    profiles: [later]

  load:
    build: {context: ., target: app}
    command: [-load, "http://ballast:8000"]
    profiles: [later]

volumes:
  data:
