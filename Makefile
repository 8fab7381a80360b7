# Each target installs what it needs: see scripts/setup.

# Debian keeps mkfs.exfat, losetup and sshd off an ordinary user's PATH.
export PATH := $(CURDIR)/bin/tools:$(PATH):/usr/local/go/bin:/usr/sbin:/sbin

# With its default shell, make would look for simple commands on the old PATH.
SHELL := /usr/bin/env sh

# By default the race detector maps fresh memory for each large allocation, and
# the page faults take most of a test's time. The rig passes the same option on.
RACE := clear_shadow_mmap_threshold=1073741824

# The checks all compile with the race detector, and so share one build.
# It leaves out the inner loops of others' compression and hashing, which it would make many times slower.
UNWATCHED := -gcflags=github.com/klauspost/...=-race=false -gcflags=github.com/zeebo/...=-race=false
CHECKED := GOFLAGS="$(GOFLAGS) -race -gcflags=all=-dwarf=false $(UNWATCHED)"

# The linter's cache is keyed by content but holds absolute paths. Shared with a checkout that has
# since moved or gone, it reports findings in generated code. So each path has its own.
LINT_CACHE := $(CURDIR)/bin/lint-cache$(CURDIR)

# CI must stop a hung package in time to show its goroutines. Elsewhere a slow machine is no failure.
# A make that a test starts must not inherit this one's -j.
GO_TEST := MAKEFLAGS= $(CHECKED) GORACE=$(RACE) go test -vet=off -count=1 -timeout $(if $(CI),12m,1h)

E2E := internal/testing/e2e

.PHONY: build dist promise samples test test-ceph judge fsx storm soak soak-together fuzz lint cross demo bench generate clean
.PHONY: test-programs test-race test-merges vet

# Builds the programs into bin/.
build:
	@scripts/setup go
	@scripts/build ./cmd/...

# Builds archives and Debian packages into dist/. make dist [SYSTEMS=linux/amd64]
dist:
	@scripts/setup go
	@scripts/dist $(SYSTEMS)

# Adds new RPCs, JSON fields, commands and flags to the lists of what must keep working.
promise:
	@scripts/setup go
	CARAVANFS_PROMISE=1 go test -count=1 -run Promised ./internal/testing/promises ./cmd/cfs ./cmd/cfsbench/internal/report

# make samples NAME=2 stores a sample of each format as it is now, which all later code must open.
samples:
	@scripts/setup go test
	go test -count=1 ./internal/testing/e2e/formats -new-samples "$${NAME:?name them, as in make samples NAME=2}"

# Runs every check. First it installs the programs that tests need, while go vet fills the build cache.
# Then the checks that only compute run at the lowest priority, in the time that the tests spend waiting.
test:
	@scripts/setup go lint
	@$(MAKE) --no-print-directory -j2 test-programs vet
	@$(MAKE) --no-print-directory -j2 NICE='nice -n 19' test-race lint cross test-merges

test-programs:
	@scripts/setup test

# The end-to-end tests run apart, since their many processes would starve the others of the cores.
# The longest packages start first, so that no core is idle at the end.
test-race:
	$(GO_TEST) -p 3 -skip EveryPair ./venus ./server/internal/conformance $$(go list ./... | grep -v $(E2E))
	$(GO_TEST) -p 2 $(addprefix ./$(E2E),/. /vm /stores /peers /va /guides /devices /...)

# The judge's 400,000 merges share no memory, and would take ten minutes under the race detector.
test-merges:
	$(NICE) go test -count=1 -timeout 1h ./venus/internal/merging -runs 5000

# Runs the tests of the shared store on real Ceph. make test-ceph [FAULTS=14]
test-ceph:
	@scripts/setup go test ceph
	CARAVANFS_S3=ceph CARAVANFS_FAULTS=$${FAULTS:-14} go test -p 1 -count=1 -timeout 2h -v ./server/internal/conformance ./internal/testing/e2e/stores -run 'PostgresAndS3|Servers'

# make judge [RUNS=1000000] [MOUNT_RUNS=2000] [SEED=1] judges random histories of three hosts, and then more through real mounts.
judge:
	@scripts/setup go test
	go test ./venus/internal/merging -count=1 -timeout 0 -run Random -runs "$${RUNS:-1000000}" -first-seed "$${SEED:-1}"
	go test ./internal/testing/e2e/merge -count=1 -timeout 0 -run Random -runs "$${MOUNT_RUNS:-2000}" -first-seed "$${SEED:-1}"

# make fsx [OPS=1000000] [SEED=1] checks random writes through real mounts against a shadow copy, under faults.
fsx:
	@scripts/setup go test
	go test ./internal/testing/e2e/writes -v -failfast -count=1 -timeout 0 -run RandomCalls -ops "$${OPS:-1000000}" -first-seed "$${SEED:-1}"

# make storm [SEEDS=200] [SEED=1] [TIME=10s] has git and sqlite3 work on two hosts under faults, while a third checks.
storm:
	@scripts/setup go test
	go test ./internal/testing/e2e/sets -v -failfast -count=1 -timeout 0 -run Storm -seeds "$${SEEDS:-200}" -first-seed "$${SEED:-1}" -length "$${TIME:-10s}"

# The long runs: 1,000 seeds of the model, and 200 kills of real processes.
soak: soak-together
	@scripts/setup go test
	go test ./venus -run Model -seeds 1000 -timeout 2h
	go test ./server/internal/geoplex/protocol -seeds 500 -steps 1500 -timeout 2h
	go test ./server/internal/geoplex/protocol -drill-every 1 -drill-all -timeout 2h
	go test ./server/internal/geoplex/logdisk -seeds 500 -timeout 2h
	CARAVANFS_GEOPLEX_LARGE=1 go test ./internal/testing/e2e/geoplex -count=1 -timeout 2h
	CARAVANFS_KILLS=200 go test ./internal/testing/e2e -count=1 -run Kills -timeout 2h
	CARAVANFS_KILLS=200 go test ./internal/testing/e2e/vm -count=1 -run CrashDuringSuspend -timeout 2h
	go test ./server ./venus -run 'RepairMends|RepairHasPassed' -damage-seeds 500 -timeout 2h
	go test ./server/internal/conformance -run 'Embedded/Collection' -seeds 2000 -timeout 2h
	CARAVANFS_FAULTS=70 go test ./internal/testing/e2e/stores -count=1 -run ThreeServers -timeout 2h
	CARAVANFS_BACKUP_LOAD=300 go test ./internal/testing/e2e -count=1 -run BackupUnderLoad -timeout 2h

# make soak-together [TIME=30m] [SEED=1] runs mounts, peers, a device and a VA under all faults at once.
soak-together:
	@scripts/setup go test
	go test ./internal/testing/e2e/soak -v -count=1 -timeout 0 -length "$${TIME:-30m}" -seed "$${SEED:-1}"

# make fuzz [TIME=5m] runs each fuzz target for that long.
fuzz:
	@scripts/setup go
	@git grep '^func Fuzz' -- '*_test.go' | sed -E 's|/[^/]*:func (Fuzz[A-Za-z0-9]*).*| \1|' | while read -r dir name; do \
		go test "./$$dir" -run '^$$' -fuzz "^$$name\$$" -fuzztime "$${TIME:-5m}" </dev/null || exit; \
	done

vet:
	@scripts/setup go lint
	@wrong=$$(gofmt -l .) && [ -z "$$wrong" ] || { echo "run gofmt -w on:" $$wrong >&2; exit 1; }
	$(CHECKED) $(NICE) go vet ./...

lint: vet
	$(CHECKED) GOLANGCI_LINT_CACHE="$(LINT_CACHE)" $(NICE) golangci-lint run ./...

# Devices are indexed, and volumes served, on systems that cannot mount. Windows is the furthest from Linux.
cross:
	@scripts/setup go
	GOOS=windows GOARCH=amd64 $(NICE) go build -gcflags='all=-N -l -dwarf=false' ./cmd/cfs ./cmd/mkindex

# make demo [FOLDER=/some/folder]
demo:
	@scripts/setup go demo
	@scripts/build ./cmd/cfs
	@bin/cfs demo $${FOLDER:+"$$FOLDER"}

# make bench [ARGS='--runs 1 kernel']
bench: build
	@scripts/setup bench
	bin/cfsbench --out dist/bench $(ARGS)

# Regenerates the protocol's Go code.
generate:
	@scripts/setup go generate
	go generate ./...

clean:
	rm -rf bin dist
