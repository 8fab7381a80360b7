package va

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestMistakesAreRefusedAndLoseNothing(t *testing.T) {
	w := newTown(t, "8M", "office", "home")
	office, home := w.hosts[0], w.hosts[1]
	home.Shell("echo kept >file")
	w.leave()
	user, blank, otherKey := w.NewHost(), w.NewDir("blank"), filepath.Join(w.NewDir("keys"), "other.key")
	_, err := user.Cfs("va", "init", w.NewDir("other"), "--hosts", "office", "--key", otherKey, "--size", "4MiB")
	cfstest.Check(t, err)
	newKey, point := filepath.Join(user.Home, "new.key"), w.NewDir("point")
	for _, c := range []struct {
		status int
		words  string
		args   []string
	}{
		{1, "has a VA already", []string{"va", "init", w.device, "--hosts", "a", "--key", newKey}},
		{1, "name a new file", []string{"va", "init", blank, "--hosts", "a", "--key", w.keyFile}},
		{1, "keep the key on the hosts", []string{"va", "init", blank, "--hosts", "a", "--key", filepath.Join(blank, "key")}},
		{1, "inside a CaravanFS mount", []string{"va", "init", office.Dir, "--hosts", "a", "--key", newKey}},
		{2, "named twice", []string{"va", "init", blank, "--hosts", "a,a", "--key", newKey}},
		{2, "cannot name a host", []string{"va", "init", blank, "--hosts", "a,,b", "--key", newKey}},
		{2, "at least 4 MiB", []string{"va", "init", blank, "--hosts", "a", "--key", newKey, "--size", "1M"}},
		{1, "plugged in", []string{"mount", "va:" + blank, point, "--key", w.keyFile, "--host", "office"}},
		{1, "another key", []string{"mount", "va:" + w.device, point, "--key", otherKey, "--host", "office"}},
		{1, "add-host stranger", []string{"mount", "va:" + w.device, point, "--key", w.keyFile, "--host", "stranger"}},
		{1, "another cache", []string{"mount", "va:" + w.device, point, "--key", w.keyFile, "--host", "home"}},
	} {
		_, err := user.Cfs(c.args...)
		refuses(t, err, c.status, c.words)
	}
	if _, err := os.Stat(newKey); err == nil || len(filesIn(t, blank)) > 0 {
		t.Error("a refused command has left something")
	}
	w.goTo(office)
	home.refuses("another mount is using", "va", "connect", office.port)
	office.refuses("this host", "va", "remove-host", "office")
	office.refuses("no host", "va", "remove-host", "nobody")
	if got := office.Shell("cat file"); got != "kept\n" {
		t.Fatal(got)
	}
}

func TestTamperedVAIsRefusedAndARebuildReplacesIt(t *testing.T) {
	w := newTown(t, "8M", "office", "home")
	office, home, want := w.hosts[0], w.hosts[1], w.NewDir("want")
	write(t, "file", noise(1, 1<<20), want, home.Dir)
	w.leave()
	for path, data := range filesIn(t, w.device) {
		if filepath.Ext(path) == ".seg" && len(data) > 200<<10 {
			copy(data[100<<10:], "tampered")
			cfstest.Check(t, os.WriteFile(path, data, 0o600))
		}
	}
	w.plug(office)
	// Connecting reads only the root, and may be over before replay meets the damage.
	_, _ = office.Mount.Mount.Run("va", "connect")
	office.refuses("tampered", "va", "replay")
	if data, err := os.ReadFile(office.Path("file")); err == nil {
		t.Fatalf("read %d bytes", len(data))
	}

	w.pull()
	cfstest.Check(t, os.RemoveAll(filepath.Join(w.device, "caravanfs-va")))
	for _, h := range []*host{home, office} {
		w.plug(h)
		h.Run("va", "rebuild", h.port)
	}
	w.checkAlike(want)
}
