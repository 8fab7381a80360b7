package backend_test

import (
	"testing"

	"github.com/caravanfs/caravanfs/venus"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
	"github.com/caravanfs/caravanfs/venus/internal/testing/venustest"
)

func TestReplicaOpensOnlyAsItsOwnHostOfItsOwnVolume(t *testing.T) {
	h, stranger := venustest.New(t, "ana", "ben").Mount("ana"), venustest.New(t, "ana").Mount("ana")
	if h.Identity() == stranger.Identity() {
		t.Errorf("two volumes are both %s", h.Identity())
	}
	hosttest.Must(t, h.Close())
	for words, change := range map[string]func(*venus.Options){
		"use --host ana": func(o *venus.Options) { o.Host = "ben" },
		"another key":    func(o *venus.Options) { o.VAKey = stranger.Options.VAKey },
	} {
		o := h.Options
		change(&o)
		_, err := venus.Open(venustest.Patiently(t), o)
		venustest.WantError(t, err, words)
	}
}

func TestHostsAreAddedAndRemovedOnlyFromAnotherThatHasTheVA(t *testing.T) {
	v, ctx := venustest.New(t, "ana", "ben"), venustest.Patiently(t)
	h := v.Mount("ana")
	venustest.WantError(t, h.RemoveVAHost(ctx, "ana", true), "is this host")
	venustest.WantError(t, h.RemoveVAHost(ctx, "cy", true), "has no host")
	hosttest.Must(t, h.AddVAHost(ctx, "cy", false), h.RemoveVAHost(ctx, "ben", false))
	if hosts := h.Status().VA.Hosts; len(hosts) != 2 || !hosts[0].Here || hosts[1].Name != "cy" || hosts[1].Joined {
		t.Errorf("the hosts are %+v", hosts)
	}
	v.Eject()
	venustest.WantError(t, h.AddVAHost(ctx, "dee", false), "disconnected")
}
