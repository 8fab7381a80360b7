package va

import (
	"strings"
	"testing"
)

func TestVAOnTheCachesDiskIsNoSecondCopy(t *testing.T) {
	office := newTown(t, "8M", "office").hosts[0]
	office.Shell("echo work >f")
	office.Sync()
	for _, said := range []string{office.Run("status"), office.Run("va", "status"), office.Run("va", "disconnect")} {
		if strings.Contains(said, "two copies") || !strings.Contains(said, "same disk") {
			t.Error(said)
		}
	}
}

func TestWorkThatDidNotFitFailsTheDisconnectAndIsKnownOnTheNextHost(t *testing.T) {
	w := newTown(t, "4MiB", "home", "office")
	home, office := w.hosts[0], w.hosts[1]
	write(t, "talk", noise(1, 5<<20), office.Dir)
	office.refuses("only this host has: 1 change", "va", "disconnect")
	if office.va("status").Connected {
		t.Fatal("the failed disconnect has not let go of the VA")
	}
	w.pull()
	office.refuses("only this host has: 1 change", "va", "disconnect")

	w.goTo(home)
	if said := home.Run("va", "status"); !strings.Contains(said, "left the VA with 1 change") {
		t.Error(said)
	}
	home.refuses("only copy", "va", "remove-host", "office")
	home.refuses("only copy", "va", "add-host", "office")
	w.settle()
	w.goTo(home)
	home.Run("va", "remove-host", "office")
}

func TestRebuildFailsWhileWorkHasOnlyOneCopy(t *testing.T) {
	w := newTown(t, "16M", "home", "office")
	office := w.hosts[1]
	write(t, "talk", noise(1, 5<<20), office.Dir)
	w.leave()
	small := w.NewDir("small")
	office.refuses("only this host has", "va", "rebuild", small, "--size", "4MiB")
	office.refuses("only this host has", "va", "disconnect")
}
