package check

import (
	"math"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// Seconds is a time in the protocol, rounded up.
func Seconds(d time.Duration) uint32 { return uint32(min(math.Ceil(d.Seconds()), math.MaxUint32)) }

// Message is a finding in the protocol. It accepts nil.
func Message(f *Finding) *pb.Finding {
	if f == nil {
		return nil
	}
	return &pb.Finding{Volume: f.Volume, Path: []byte(f.Path), Version: f.Version, Problem: []byte(f.Problem), Repaired: f.Repaired}
}

// FindingFrom reverses Message.
func FindingFrom(m *pb.Finding) *Finding {
	if m == nil {
		return nil
	}
	return &Finding{Volume: m.Volume, Path: string(m.Path), Version: m.Version, Problem: string(m.Problem), Repaired: m.Repaired}
}

func (n Need) message() *pb.Need {
	var refs wire.Writer
	volume.WriteRef(&refs, n.Content)
	volume.WriteRef(&refs, n.Block.Ref)
	return &pb.Need{Volume: n.Volume, Path: []byte(n.Path), Refs: refs.Buf, Offset: n.Block.Offset, Sha1: n.SHA1[:]}
}

func needFrom(m *pb.Need) (Need, error) {
	r := wire.NewReader(m.Refs)
	n := Need{File{Volume: m.Volume, Path: string(m.Path), Content: volume.ReadRef(r)}, content.Piece{Ref: volume.ReadRef(r), Offset: m.Offset}}
	if copy(n.SHA1[:], m.Sha1); n.Block.Offset < 0 || n.Block.Offset > n.Content.Size-n.Block.Size {
		r.Fail()
	}
	return n, r.Close()
}
