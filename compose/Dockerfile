# Build from the top of the checkout: docker build -f compose/Dockerfile --target ballast .
ARG GO_IMAGE=golang:1.26-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${GO_IMAGE} AS build
ENV CGO_ENABLED=0 GOFLAGS=-trimpath
WORKDIR /src
COPY go.mod go.sum ./
# The server is most of the work, and rarely changes.
RUN go build github.com/nats-io/nats-server/v2/server
COPY . .
RUN go build -o /ballast ./cmd/ballast

FROM ${BASE_IMAGE} AS base
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates curl tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home ballast \
    && install -d -o ballast -g ballast /data
ENV BALLAST_DATA_DIR=/data BALLAST_HTTP_ADDR=:8080 BALLAST_PROXY_ADDR=0.0.0.0:8000
HEALTHCHECK --interval=5s --timeout=3s --start-period=60s CMD ["curl", "-sS", "--fail-with-body", "http://127.0.0.1:8080/readyz"]
# A proxy's orphaned workers need a parent that reaps them.
ENTRYPOINT ["tini", "--", "ballast"]

FROM base AS with-nginx
RUN apt-get update && apt-get install --yes --no-install-recommends nginx && rm -rf /var/lib/apt/lists/*

FROM with-nginx AS sample-backend
COPY compose/backend.conf /etc/backend.conf
USER 10001
ENTRYPOINT ["nginx", "-e", "stderr", "-c", "/etc/backend.conf"]

FROM with-nginx AS nginx
# With the Lua module, a change of upstreams needs no reload.
RUN apt-get update && apt-get install --yes --no-install-recommends libnginx-mod-http-lua && rm -rf /var/lib/apt/lists/*
COPY --from=build /ballast /usr/local/bin/
ENV BALLAST_DRIVER=nginx
USER 10001
CMD ["agent"]

FROM base AS haproxy
RUN apt-get update && apt-get install --yes --no-install-recommends haproxy && rm -rf /var/lib/apt/lists/*
COPY --from=build /ballast /usr/local/bin/
ENV BALLAST_DRIVER=haproxy
USER 10001
CMD ["agent"]

FROM base AS ballast
COPY --from=build /ballast /usr/local/bin/
USER 10001
CMD ["serve"]
