GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := .tools/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint

.PHONY: run build dist test lint simulate

run: build
	bin/ballast serve

build:
	CGO_ENABLED=0 go build -o bin/ballast ./cmd/ballast

dist:
	scripts/dist

test:
	scripts/fetch-proxies
	scripts/fetch-chromium
	go test -race -count=1 -timeout 22m $(TESTFLAGS) work

# With -race, these share each compiled package with the tests.
lint: $(GOLANGCI_LINT)
	go vet -race -tags bench work
	GOFLAGS="$$(go env GOFLAGS) -race" $(GOLANGCI_LINT) run --build-tags bench ./... ./bench/...

simulate:
	go run ./tools/balancesim -plots docs/img $(SIMFLAGS)

$(GOLANGCI_LINT):
	GOBIN="$(CURDIR)/$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

# Records the public interface of the tag or commit RELEASE, which `make test` then holds the code to.
.PHONY: record-release
record-release:
	@test -n "$(RELEASE)" || { echo "usage: make record-release RELEASE=v1.2.0" >&2; exit 1; }
	source=$$(mktemp -d) && trap 'rm -r "$$source"' EXIT && git archive "$(RELEASE)" | tar -x -C "$$source" && \
		go test ./e2e -count=1 -run '^TestCompatibleWithEveryRelease$$' -source "$$source" -compat.record "$(RELEASE)"

.PHONY: chaos
chaos:
	scripts/fetch-proxies
	go test ./e2e -count=1 -v -timeout 2h -run '^TestChaos$$' -chaos.faults 200 -chaos.requests 10000 $(CHAOSFLAGS)

.PHONY: bench
bench: build
	scripts/fetch-proxies nginx haproxy caddy
	CGO_ENABLED=0 go build -tags bench -o bin/bench ./bench
	PATH="$(CURDIR)/.tools/bin:$$PATH:/usr/sbin" bin/bench $(BENCHFLAGS)

.PHONY: test-compose
test-compose:
	compose/test

.PHONY: test-docker
test-docker:
	compose/labels/test

.PHONY: demo
demo: build
	@CGO_ENABLED=0 go build -o bin/demo ./tools/demo
	@bin/demo $(DEMOFLAGS)
