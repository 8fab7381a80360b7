package replay

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracetest"
)

func run(t tracetest.T, ops Trace, dir string, o Options) Report {
	t.Helper()
	got, err := Run(context.Background(), ops, dir, o)
	tracetest.Check(t, err)
	return got
}

const everything tracetest.Text = `
	mkdir "d" 755 = ok
	open 1 "d/a" read,write,create,exclusive 644 = file 0
	write 1 5 5000000 = 5000000
	read 1 0 9000000 = 5000005
	open 2 "d" read,write,nameless 644 = file 0
	copy 1 4999000 2 10 9000 = 1005
	allocate 2 0 2000 - = ok
	link 2 "d/b" = ok
	truncate "d/b" 1500 = ok
	stat 2 = file 1500
	lock 1 0 1 = ok
	unlock 1 0 1 = ok
	fsync "d" = ok
	close 1 = ok
	symlink "l" "d/none" = ok
	touch "l" nofollow = ok
	stat "l" = ENOENT
	lstat "l" = link 6
	readlink "l" = "d/none"
	readlink "d" = EINVAL
	mkfifo "d/Pipe" 600 = ok
	list "d" = 3
	entry "d/other" = file 1
	search "d" "p*" = 1
	search "d" "*" = 5
	rename "d/a" "d/b" exclusive = EEXIST
	rename "d/a" "d/b" exchange = ok
	open 3 "d/a" write,append 0 = file 1500
	write 3 0 1 = 1
	rmdir "d" = ENOTEMPTY
	mkdir "e" 755 = ok
	rename "d/Pipe" "e/p" - = ok
	removeall "e" = ok
	removeall "e/x" = ok
	statfs = ok`

func TestEveryKindOfOperationIsDone(t *testing.T) {
	dir := t.TempDir()
	got := run(t, everything, dir, Options{})
	if got.Differing > 0 || got.Operations != 34 || got.BytesRead != 5000005 || got.BytesWritten != 5001006 {
		t.Errorf("%+v", got)
	}
	tracetest.Expect(t, tracetest.Shape(t, dir), `
		"d" folder
		"d/a" file 1501
		"d/b" file 5000005
		"l" "d/none"`)
}

func TestChecksumFollowsTheBytesRead(t *testing.T) {
	sum := func(seed uint64) string { return run(t, everything, t.TempDir(), Options{Seed: seed}).Checksum }
	if first, again, other := sum(1), sum(1), sum(2); first != again || first == other {
		t.Errorf("the seeds 1, 1 and 2 gave %s, %s and %s", first, again, other)
	}
}

func TestResultsThatDifferAreReportedByLine(t *testing.T) {
	got := run(t, tracetest.Text(`
		open 1 "a" read 0 = file 3
		read 1 0 10 = 3
		open 2 "b" write,create 644 = EACCES
		stat "b" = file 7
		mkdir "b" 755 = ?`), t.TempDir(), Options{})
	want := []Difference{{2, `open 1 "a" read 0`, "file 3", "ENOENT"}, {4, `open 2 "b" write,create 644`, "EACCES", "file 0"}, {5, `stat "b"`, "file 7", "file 0"}}
	if !slices.Equal(got.Differences, want) || got.Differing != 3 || got.Skipped != 1 {
		t.Errorf("%+v", got)
	}
}

func TestLatenciesAreSummedUpByKind(t *testing.T) {
	var all tally
	for i := range 100 {
		all.time(&trace.Op{Kind: trace.Read}, time.Duration(i+1)*time.Millisecond)
		all.time(&trace.Op{Kind: trace.Stat}, time.Microsecond)
	}
	l := all.report(0).Latency[0]
	for got, want := range map[float64]float64{l.Total: 5.05, l.Mean: 0.0505, l.P50: 0.050, l.P90: 0.090, l.P99: 0.099, l.Max: 0.1} {
		if l.Operation != trace.Read || l.Count != 100 || got < want*0.99 || got > want*1.01 {
			t.Errorf("want %v in %+v", want, l)
		}
	}
}

func TestOnlyRealTimeKeepsPauses(t *testing.T) {
	paused := func(d time.Duration) tracetest.List {
		return tracetest.List{{Kind: trace.Statfs}, {Kind: trace.Statfs, At: d}}
	}
	if got := run(t, paused(50*time.Millisecond), t.TempDir(), Options{RealTime: true}); got.Seconds < 0.05 {
		t.Errorf("real time took %v s", got.Seconds)
	}
	if got := run(t, paused(24*time.Hour), t.TempDir(), Options{}); got.Operations != 2 {
		t.Errorf("%+v", got)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	got, err := Run(ctx, paused(24*time.Hour), t.TempDir(), Options{RealTime: true, Progress: func(int) { cancel() }})
	if !errors.Is(err, context.Canceled) || got.Operations != 1 {
		t.Errorf("an interrupted pause gave %v and %+v", err, got)
	}
}
