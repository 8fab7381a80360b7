package va

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/mediatest"
)

func TestExFATKeyRevealsNothingAndCanBePulledOrFrozen(t *testing.T) {
	t.Parallel()
	c, key := cfstest.New(t), mediatest.NewKey(t, 64<<20)
	keyFile, want := filepath.Join(c.NewDir("keys"), "work.key"), c.NewDir("want")
	_, err := c.NewHost().Cfs("va", "init", key.Point, "--hosts", "headquarters,hideaway", "--key", keyFile)
	cfstest.Check(t, err)
	mount := func(name string) *host {
		return &host{t: t, Mount: c.MountVA(key.Point, rig.MountOptions{Name: name, Key: keyFile})}
	}
	first := mount("headquarters")
	secret := noise(1, 1<<20)
	write(t, "Confidential/Makefile", []byte(strings.Repeat("the treasure is under the oak\n", 9)), want, first.Dir)
	write(t, "Confidential/makefile", secret, want, first.Dir)
	write(t, "what: exFAT forbids?", nil, want, first.Dir)
	first.Run("va", "disconnect")
	backup := mediatest.NewKey(t, 32<<20)
	cfstest.Check(t, os.CopyFS(backup.Point, os.DirFS(key.Point)))
	// It lets go of every file.
	key.Eject()
	first.refuses("plugged in", "va", "connect")
	first.Stop()

	key.PlugElsewhere()
	files := filesIn(t, key.Point)
	if size := bytesIn(t, key.Point); size < len(secret) {
		t.Fatalf("the key has only %d bytes", size)
	}
	for path, data := range files {
		for _, clear := range []string{"Confidential", "akefile", "treasure", "headquarters", "hideaway", string(secret[5000:5016])} {
			if bytes.Contains(data, []byte(clear)) || strings.Contains(path, clear) {
				t.Errorf("%s shows %q", path, clear)
			}
		}
	}

	second := mount("hideaway")
	cfstest.SameTrees(t, want, second.Dir, rig.FileTimes, rig.FolderTimes)
	second.Run("va", "replay")
	key.Freeze()
	write(t, "while frozen", noise(2, 1<<20), want, second.Dir)
	cfstest.SameTrees(t, want, second.Dir, rig.FileTimes, rig.FolderTimes)
	key.Thaw()
	second.Run("va", "connect")
	second.Sync()
	for i := range 20 {
		write(t, fmt.Sprint("while pulled/", i), noise(byte(10+i), 200<<10), want, second.Dir)
	}
	key.Pull()
	second.AwaitStatus("the key to be missed", func(s api.Status) bool { return !s.Connected })
	if left, _ := os.ReadDir(key.Point); len(left) > 0 {
		t.Errorf("the empty mount point has %v", left)
	}
	second.Stop()

	// Each host finds the key wherever it is mounted, and the first need not wait for the second.
	key.PlugElsewhere()
	for _, h := range []*host{first, second, first} {
		h.Start()
		h.AwaitStatus("the key to be found", func(s api.Status) bool { return s.Connected })
		h.Sync()
		h.Run("va", "replay")
		if _, err := os.Stat(h.Path("while frozen")); err != nil {
			t.Fatal(err)
		}
		h.Stop()
	}
	key.Eject()
	first.Start()
	cfstest.SameTrees(t, want, first.Dir, rig.FileTimes, rig.FolderTimes)
}
