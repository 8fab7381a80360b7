package replica_test

import (
	"testing"

	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
	"github.com/caravanfs/caravanfs/venus/internal/testing/venustest"
)

func TestHostThatHasHadTheVAReadsEverythingWithoutIt(t *testing.T) {
	v := venustest.New(t, "ana", "ben")
	ana := v.Mount("ana")
	ana.Write("notes", "text")
	ana.Visit()
	ben := v.Mount("ben")
	v.Eject()
	hosttest.Must(t, ben.Evict(venustest.Patiently(t), "."))
	ben.Want("notes", "text")
}

func TestHostThatIsAddedLaterGetsWhatHasLeftTheVA(t *testing.T) {
	v := venustest.New(t, "ana")
	ana := v.Mount("ana")
	ana.Write("notes", "text")
	ana.Visit()
	hosttest.Must(t, ana.AddVAHost(venustest.Patiently(t), "ben", false))
	ana.Visit()
	ben := v.Mount("ben")
	v.Eject()
	ben.Want("notes", "text")
}
