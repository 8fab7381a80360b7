package e2e

import (
	"encoding/json"
	"path/filepath"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

type checked struct {
	Kind     string
	Records  int64
	Blocks   int64
	Findings []struct {
		Path     string
		Repaired bool
	}
}

// wantCheck runs cfs check, which must find exactly these paths damaged or repaired, and fail if any is damaged.
func wantCheck(t *testing.T, run func(...string) (string, error), damaged, repaired []string, flags ...string) {
	t.Helper()
	out, err := run(append([]string{"check", "--json"}, flags...)...)
	if len(damaged) > 0 {
		wantRefusal(t, err, 1, "damage is left")
	} else {
		check(t, err)
	}
	var report checked
	check(t, json.Unmarshal([]byte(out), &report))
	got := map[bool][]string{}
	for _, f := range report.Findings {
		got[f.Repaired] = append(got[f.Repaired], f.Path)
		slices.Sort(got[f.Repaired])
	}
	if !slices.Equal(got[false], damaged) || !slices.Equal(got[true], repaired) || report.Records == 0 || report.Blocks == 0 {
		t.Fatalf("want %q damaged and %q repaired, got %s", damaged, repaired, out)
	}
}

// spoil damages the end of each of the files wherever it is stored under dir.
func spoil(t *testing.T, dir string, tree files, paths ...string) {
	t.Helper()
	for _, path := range paths {
		flipBit(t, dir, tree[path][len(tree[path])-32:])
	}
}

func TestServerIsRepairedFromClientsFoldersAndBackups(t *testing.T) {
	tree := files{"cached": noise("a", 300*kib), "copied": noise("b", 300*kib), "saved": noise("c", kib), "sound": "sound"}
	o := newOffice(t, tree)
	s, m, backups := o.server, o.mount(), filepath.Join(o.Dir(), "backups")
	wantContent(t, m.Path("cached"), tree["cached"])
	s.Run("backup", backups)
	m.Run("disconnect")
	m.Run("flushobject", m.Path("copied"), m.Path("saved"))
	spoil(t, s.Data, tree, "cached", "copied", "saved")

	copies := o.folder(files{"under another name": tree["copied"], "saved": "stale"})
	wantCheck(t, s.Server.Run, []string{"cached", "saved"}, []string{"copied"}, "--repair", "--from", copies, "--wait", "0")
	s.Stop()
	flipBit(t, backups, tree["cached"][300*kib-32:])
	wantCheck(t, s.Cfs, []string{"", ""}, nil, backups)
	wantCheck(t, s.Cfs, []string{"cached"}, []string{"saved"}, "--data", s.Data, "--repair", "--from", backups)
	s.Start()
	// The client sends what was asked for while it was away.
	settle(t, m)
	cfstest.Eventually(t, "a sound server", func() bool {
		_, err := s.Server.Run("check")
		return err == nil
	})
	flipBit(t, s.Data, tree["cached"][:32])
	wantCheck(t, s.Server.Run, nil, []string{"cached"}, "--repair", "--wait", "90s")
	m.Run("flushobject", m.Dir)
	cfstest.SameTrees(t, o.source, m.Dir)
}

func TestCacheIsCheckedMountedOrNotAndPendingWorkIsRepairedFromASource(t *testing.T) {
	tree := files{"one": noise("one", 300*kib), "two": noise("two", kib)}
	work := files{"pending": noise("pending", 300*kib)}
	o := newOffice(t, tree)
	m := o.mount()
	tree.wantIn(t, m.Dir)
	goOffline(t, m)
	work.writeTo(t, m.Dir)
	spoil(t, m.Cache, tree, "one")
	wantCheck(t, m.Mount.Run, []string{"one"}, nil)
	_, err := m.Cfs("check", "--cache", m.Cache)
	wantRefusal(t, err, 1, "in use")

	m.Stop()
	spoil(t, m.Cache, work, "pending")
	wantCheck(t, m.Cfs, []string{"pending"}, []string{"one"}, "--cache", m.Cache, "--repair", "--key", m.Key)
	m.Start()
	spoil(t, m.Cache, tree, "two")
	m.Run("reconnect")
	wantRefusal(t, attempt(m, "sync", "--timeout", "1m"), 1, "pending", "damaged")
	m.Run("lka", "+"+o.folder(work))
	wantCheck(t, m.Mount.Run, nil, []string{"pending", "two"}, "--repair")
	settle(t, m)
	wantCheck(t, m.Mount.Run, nil, nil)
	m.Run("lka", "--clear")
	m.Run("flushobject", m.Dir)
	tree.with(work).wantIn(t, m.Dir)
}
