package va

import (
	"os"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// spoil flips a bit in the middle of the largest file under a folder.
func spoil(t *testing.T, dir string) {
	var largest string
	files := filesIn(t, dir)
	for path, data := range files {
		if strings.HasSuffix(path, ".seg") && len(data) > len(files[largest]) {
			largest = path
		}
	}
	f, err := os.OpenFile(largest, os.O_WRONLY, 0)
	cfstest.Check(t, err)
	middle := len(files[largest]) / 2
	_, err = f.WriteAt([]byte{files[largest][middle] ^ 1}, int64(middle))
	cfstest.Check(t, err)
	cfstest.Check(t, f.Close())
}

func TestDamageOnTheVAIsFoundAndPutBackByItsHost(t *testing.T) {
	w := newTown(t, "16M", "office", "home")
	office, home := w.hosts[0], w.hosts[1]
	want, user := w.NewDir("want"), w.NewHost()
	w.goTo(office)
	write(t, "first", noise(1, 600<<10), want, office.Dir)
	w.leave()
	spoil(t, w.device)
	_, err := user.Cfs("check", w.device, "--key", w.keyFile)
	refuses(t, err, 1, "--repair")
	out, err := user.Cfs("check", w.device, "--key", w.keyFile, "--repair")
	if cfstest.Check(t, err); !strings.Contains(out, "REPAIRED") || !strings.Contains(out, "office") {
		t.Fatal(out)
	}

	w.goTo(office)
	write(t, "second", noise(2, 2<<20), want, office.Dir)
	office.Sync()
	spoil(t, w.device)
	if out := office.Run("check", "--repair"); !strings.Contains(out, "REPAIRED") {
		t.Fatal(out)
	}
	w.goTo(home)
	home.Run("va", "replay")
	home.Run("check")
	w.checkAlike(want)
}
