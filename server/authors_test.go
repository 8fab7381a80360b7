package server

import (
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func TestLogHasTheUserAndTheTimeThatTheServerKnows(t *testing.T) {
	m := newTeam(t)
	ana := pb.NewVolumesClient(m.connect(m.add("ana", DefaultVolume, access.MayWrite)))
	op, before := creation("new", content.Ref{}), time.Now()
	op.User, op.Host, op.Time = "admin", "laptop", volume.Time{Sec: 86400}
	reply, err := ana.Commit(t.Context(), &pb.CommitRequest{Volume: DefaultVolume, Ops: volume.EncodeOps(op)})
	must(t, err)

	home, err := m.server.registry.volume(DefaultVolume)
	must(t, err)
	entry, err := home.Entry(reply.Seq)
	must(t, err)
	want := volume.Author{User: "ana", Host: "laptop"}
	if at := entry.Time.Time(); entry.Author != want || at.Before(before.Truncate(time.Second)) || at.After(time.Now()) {
		t.Errorf("the entry is by %v, at %v", entry.Author, at)
	}
	for _, n := range entry.Nodes {
		if n.ID == op.Node && (n.Maker != want || n.Born != op.Time) {
			t.Errorf("the file was made by %v, at %v", n.Maker, n.Born)
		}
	}
}
