package vm

import (
	"context"
	"runtime"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/vm"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/guest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

func TestLinuxGuestKeepsItsVariablesAndFilesOnAnotherHost(t *testing.T) {
	s := newSite(t)
	if cfstest.Need(t, "apt-get", "dpkg-deb"); runtime.GOARCH != "amd64" {
		need.Lacking(t, "the guest is built from this machine's packages, which must be amd64")
	}
	g, err := guest.Build(t.Context(), s.NewDir("image"), "64M")
	cfstest.Check(t, err)
	// Each wait for the guest has its own limit, so that a slow upload does not use up the next one's.
	patiently := func() context.Context {
		ctx, cancel := context.WithTimeout(t.Context(), 3*patience)
		t.Cleanup(cancel)
		return ctx
	}
	attach := func(h host) *guest.Shell {
		shell, err := guest.Attach(h.Host, h.dir)
		cfstest.Check(t, err)
		return shell
	}

	a := s.host("alpha")
	a.vm("create", append(g.Flags(), "--memory", "96M")...)
	// This suspend is likely to catch the firmware before it has the kernel.
	a.resume()
	a.suspend()
	a.resume()
	shell := attach(a)
	cfstest.Check(t, shell.AwaitBoot(patiently()))
	const show = `echo $secret; md5sum synced; cat unsynced`
	want, err := shell.Run(patiently(), `secret=$(cat /proc/sys/kernel/random/uuid)`,
		`head -c 600000 /dev/urandom >synced; sync; echo 3 >/proc/sys/vm/drop_caches; echo "not $secret" >unsynced; `+show)
	cfstest.Check(t, err)
	a.suspend()
	a.Sync()
	a.Stop()

	b := s.host("beta")
	if resumed := b.resume(); resumed.Booted || resumed.Advisory || resumed.Version != "3" {
		t.Fatalf("%+v", resumed)
	}
	shell = attach(b)
	got, err := shell.Run(patiently(), `echo 3 >/proc/sys/vm/drop_caches`, show)
	if cfstest.Check(t, err); got != want || len(strings.Fields(got)) != 5 {
		t.Fatalf("the guest shows %q, and showed %q", got, want)
	}
	if cached := b.cached(b.dir + "/kernel"); cached > 0 {
		t.Errorf("the resume fetched %d bytes of the kernel", cached)
	}
	cfstest.Check(t, shell.Type("poweroff -f"))
	b.awaitState(vm.StateOff)
	b.wantHistory("1 alpha created", "2 alpha suspended", "3 alpha suspended", "4 beta powered off current")
}
