package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// broadband is slow enough that a device is always worth reading.
var broadband = testbed.Shape{Rate: 10 * testbed.Mbps, RoundTrip: 40 * time.Millisecond}

func project() files {
	return noiseFiles("src/a", 30, 9*kib).with(noiseFiles("src/b/c", 30, 5*kib), noiseFiles("data", 2, 700*kib),
		files{"empty": "", "caf\xe9 \n-odd": "a name that is not text"})
}

// device makes an indexed folder.
func (o *office) device(content files) string {
	o.t.Helper()
	dir := o.folder(content)
	_, err := o.server.Cfs("mkindex", dir)
	check(o.t, err)
	return dir
}

func wantSources(t *testing.T, m *cfstest.Mount, want ...string) {
	t.Helper()
	var got []string
	for _, source := range reported[control.Sources](t, m, "lka", "--list").Sources {
		got = append(got, source.Source)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the sources are %q, want %q", got, want)
	}
}

func TestImportedTreeIsIdenticalAndASecondReadMakesNoRequest(t *testing.T) {
	o := newOffice(t, project())
	m, _ := o.mountFar(broadband)
	cfstest.SameTrees(t, o.source, m.Dir)
	before := m.Status().Requests
	cfstest.SameTrees(t, o.source, m.Dir)
	wantEqual(t, "the count of requests", m.Status().Requests, before)

	m.Restart()
	m.Sync()
	before = m.Status().Requests
	cfstest.SameTrees(t, o.source, m.Dir)
	wantEqual(t, "the count of requests after a remount", m.Status().Requests, before)
}

func TestCurrentDeviceSuppliesAllTheContent(t *testing.T) {
	o := newOffice(t, project())
	m, link := o.mountFar(broadband)
	m.Run("lka", "+"+o.device(project()))
	cfstest.SameTrees(t, o.source, m.Dir)
	wantBelow(t, "the traffic", link.Traffic().Total(), 50*kib)
	if saved := m.Status().BytesFromLookaside; saved < project().size()-kib {
		t.Fatalf("only %d bytes came from the device", saved)
	}
	wantText(t, m.Run("lka", "--list"), "ENTRIES", "ATTEMPTS", "HITS", "STALE", "SAVED", "1.9 MB")
}

func TestStaleDeviceSuppliesWhatItStillCan(t *testing.T) {
	o := newOffice(t, project())
	old := project().with(files{"src/a/001": "older", "data/000": project()["data/000"][:600*kib], "dropped": "since"})
	delete(old, "src/b/c/007")
	m, link := o.mountFar(broadband)
	m.Run("lka", "+"+o.device(old))
	cfstest.SameTrees(t, o.source, m.Dir)
	wantBelow(t, "the traffic", link.Traffic().Total(), 300*kib)
}

func TestDeviceEditedAfterIndexingGivesNoWrongByte(t *testing.T) {
	o := newOffice(t, project())
	device := o.device(project())
	m, _ := o.mountFar(broadband)
	m.Shell("cd " + device + `; rm src/a/002; rm -r src/b; truncate -s 100 src/a/003; rm src/a/004; mkfifo src/a/004
		for f in src/a/005 data/001; do touch -r $f ~/time; printf lies | dd of=$f bs=1 seek=99 conv=notrunc; touch -r ~/time $f; done`)
	m.Run("lka", "+"+device)
	cfstest.SameTrees(t, o.source, m.Dir)
	if s := reported[control.Sources](t, m, "lka").Sources[0]; s.Hits == 0 || s.StaleHits == 0 {
		t.Fatalf("want both hits and stale hits: %+v", s)
	}
}

func TestLkaTakesEverySpellingAndIsRememberedAcrossRemounts(t *testing.T) {
	o := newOffice(t, project())
	m, link := o.mountFar(broadband)
	first, second, index := o.device(files{"unrelated": "text"}), filepath.Join(m.Home, "near"), filepath.Join(m.Home, "dvd.index")
	files{"unindexed": "text"}.writeTo(t, second)
	_, err := m.Cfs("mkindex", o.folder(project()), "-o", index)
	check(t, err)

	m.Run("lka", "+"+first, "+near", "+~/dvd.index")
	wantSources(t, m, first, second, index)
	m.Run("lookaside", "-"+first, "+"+first+"/", "-near")
	m.Restart()
	wantSources(t, m, index, first)
	cfstest.SameTrees(t, o.source, m.Dir)
	wantBelow(t, "the traffic", link.Traffic().Total(), 50*kib)

	wantText(t, m.Run("lka", "--clear", "+"+second, "--list"), second)
	wantSources(t, m, second)
	wantRefusal(t, attempt(m, "lka", first), 2, "+SOURCE")
	wantRefusal(t, attempt(m, "lka", "-"+first), 1, first)
	m.Run("lka", "--clear")
	m.Restart()
	wantSources(t, m)
}

func TestDamagedIndexIsRefusedWithTheWayOut(t *testing.T) {
	o := newOffice(t, project())
	m, index := o.mount(), filepath.Join(o.Dir(), "key.index")
	_, err := m.Cfs("mkindex", o.source, "-o", index)
	check(t, err)
	check(t, os.Truncate(index, stat(t, index).Size/2))
	wantRefusal(t, attempt(m, "lka", "+"+index), 1, index, "damaged", "mkindex")
	wantSources(t, m)
	cfstest.SameTrees(t, o.source, m.Dir)
}
