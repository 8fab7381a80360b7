package e2e

import (
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// onlineAndOffline runs work on one host, and then verify on another that has the same tree.
func onlineAndOffline(t *testing.T, start func(*testing.T, files) *office, work, verify func(*testing.T, *cfstest.Mount)) {
	for _, mode := range []string{"online", "offline"} {
		t.Run(mode, func(t *testing.T) {
			o := start(t, nil)
			a, b := o.mount(), o.mount()
			if mode == "offline" {
				goOffline(t, a)
			}
			work(t, a)
			settle(t, a, b)
			cfstest.SameTrees(t, a.Dir, b.Dir)
			verify(t, b)
			wantNoConflicts(t, b)
		})
	}
}

// runProgram is onlineAndOffline for shell scripts.
func runProgram(t *testing.T, tool, work, verify string) {
	cfstest.Need(t, tool)
	t.Parallel()
	onlineAndOffline(t, newOffice,
		func(_ *testing.T, m *cfstest.Mount) { m.Shell(work) },
		func(_ *testing.T, m *cfstest.Mount) { m.Shell(verify) })
}

// It runs alone, since one of its cases counts this process's descriptors.
func TestGoFusePosixSuitePasses(t *testing.T) {
	cases := slices.Sorted(maps.Keys(posixtest.All))
	// That case expects one process's locks to exclude each other, as those of
	// go-fuse's loopback do. POSIX forbids it; see TestLocksExcludeOtherProcesses.
	cases = slices.DeleteFunc(cases, func(name string) bool { return name == "FcntlFlockLocksFile" })
	onlineAndOffline(t, newQuietOffice, func(t *testing.T, m *cfstest.Mount) {
		for _, name := range cases {
			check(t, os.Mkdir(m.Path(name), 0o755))
			t.Run(name, func(c *testing.T) {
				defer func() {
					if c.Skipped() {
						t.Errorf("%s found something unsupported", name)
					}
				}()
				posixtest.All[name](c, m.Path(name))
			})
		}
	}, func(t *testing.T, m *cfstest.Mount) { wantNames(t, m.Dir, cases...) })
}

func TestFioVerifiesWhatItWrote(t *testing.T) {
	const fio = `fio --minimal --verify=crc32c --verify_fatal=1 --verify_state_save=0 --size=4m --randseed=7 $only \
		--name=stream --rw=write --bs=128k --end_fsync=1 \
		--name=scattered --stonewall --rw=randwrite --bs=4k --fsync=256 \
		--name=direct --stonewall --rw=randwrite --bs=16k --direct=1 \
		--name=queued --stonewall --rw=randwrite --bs=16k --direct=1 --ioengine=libaio --iodepth=8 \
		--name=mapped --stonewall --rw=randwrite --bs=8k --ioengine=mmap`
	runProgram(t, "fio", "only=; "+fio, "only=--verify_only; "+fio)
}

func TestDbenchRunsItsOfficeTrace(t *testing.T) {
	runProgram(t, "dbench", `head -n 4000 /usr/share/dbench/client.txt > ~/trace
		dbench -c ~/trace -D . -t 3 --skip-cleanup 2 > ~/said 2>&1 || { tail ~/said >&2; exit 1; }
		grep -q ^Throughput ~/said
		# It takes semaphore number 0 for a failure, and goes on.
		! grep -v 'barrier semaphore' ~/said | grep -E 'ERROR|failed' >&2`,
		`test "$(find clients -type f | wc -l)" -gt 10`)
}

// sampleTree makes ~/sample, with most of what an archiver can carry.
const sampleTree = `(mkdir -p ~/sample && cd ~/sample && mkdir -p a/b 'with space' empty
	for i in $(seq 40); do seq $((i * i * 9)) > a/$i.txt; done
	seq 200000 > a/b/large; : > a/nothing; echo odd > "with space/$(printf 'caf\351')"
	ln a/1.txt a/b/linked; ln -s a/b/large symbolic; chmod 750 a/b; chmod 444 a/2.txt; chmod 755 a/3.txt
	find . -exec touch -h -d '2020-01-02 03:04:05.678912345' {} +)
`

func TestGitClonesCommitsAndCollects(t *testing.T) {
	runProgram(t, "git", sampleTree+`
		git config --global user.name Ana; git config --global user.email ana@example.org
		git -C ~/sample init -qb main; git -C ~/sample add .; git -C ~/sample commit -qm first
		git clone -q --no-local ~/sample work; git clone -q work linked; cd work
		git checkout -qb side; git mv a/b moved; echo more >> a/5.txt; git commit -qam second
		git checkout -q main; git rm -q a/6.txt; git commit -qm third; git merge -q --no-edit side
		git gc -q --prune=now; git fsck --strict`, `
		git -C linked fsck --strict; cd work; git fsck --strict
		test -z "$(git status --porcelain)"; test "$(git rev-list --count HEAD)" = 4`)
}

func TestSQLiteKeepsItsDatabaseSound(t *testing.T) {
	for _, journal := range []string{"delete", "wal"} {
		t.Run(journal, func(t *testing.T) {
			runProgram(t, "sqlite3", `
				test "$(sqlite3 db 'pragma journal_mode=`+journal+`; create table t(n integer, b blob); create index i on t(b)')" = `+journal+`
				add() {
					for i in $(seq 10); do
						echo 'begin immediate; insert into t select value, randomblob(500) from generate_series(1, 100); commit;'
					done | sqlite3 -bail -cmd '.timeout 90000' db
				}
				add & rival=$!; add; wait $rival
				sqlite3 -bail db 'begin; delete from t; rollback; delete from t where n > 50; vacuum'`,
				`test "$(sqlite3 db 'pragma integrity_check; select count(*), sum(n) from t' | xargs)" = 'ok 1000|25500'`)
		})
	}
}

func TestRsyncCopiesLinksAndAttributes(t *testing.T) {
	cfstest.Need(t, "setfattr")
	const sample = sampleTree + "setfattr -n user.colour -v blue ~/sample/a/4.txt ~/sample/a/b\n"
	const same = `changes=$(rsync -aHXcni --modify-window=-1 --delete ~/sample/ copy); echo "$changes" >&2; test -z "$changes"`
	runProgram(t, "rsync", sample+`rsync -aHX ~/sample/ copy
		echo changed >> copy/a/b/large; rm copy/a/7.txt; touch copy/extra
		rsync -aHX --no-whole-file --modify-window=-1 --delete ~/sample/ copy; `+same, sample+same)
}

func TestTarUnpacksAndPacks(t *testing.T) {
	runProgram(t, "tar", sampleTree+`tar -C ~ --format=posix -cf in.tar sample; tar -xpf in.tar; tar -df in.tar; tar -czf out.tgz sample`,
		sampleTree+`tar -df in.tar; tar -C ~ -dzf out.tgz; test sample/a/1.txt -ef sample/a/b/linked`)
}

func TestGoBuildsAProgramThatRuns(t *testing.T) {
	cfstest.Need(t, "go")
	// With a new home's empty build cache it would compile the standard library.
	buildCache, err := exec.Command("go", "env", "GOCACHE").Output()
	check(t, err)
	runProgram(t, "go", `export GOCACHE='`+strings.TrimSpace(string(buildCache))+`' GOTOOLCHAIN=local GOFLAGS=-buildvcs=false GOTMPDIR=$PWD/tmp
		mkdir -p tmp hello/words; cd hello; echo 'module hello' > go.mod
		echo 'package main; import "hello/words"; func main() { println(words.Greeting) }' > main.go
		for greeting in draft final; do
			echo "package words; const Greeting = \"$greeting\"" > words/words.go
			go build; test "$(./hello 2>&1)" = $greeting
		done`, `test "$(hello/hello 2>&1)" = final`)
}
