package volume

import (
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

type failer interface{ Fatalf(string, ...any) }

func checkNodesRoundTrip(t failer, nodes []*Node) {
	again, err := DecodeNodes(EncodeNodes(nodes...))
	if err != nil || len(again) != len(nodes) {
		t.Fatalf("%d nodes became %d: %v", len(nodes), len(again), err)
	}
	for i, n := range nodes {
		if again[i].Fingerprint() != n.Fingerprint() || len(EncodeNodes(n)) > n.Weight() {
			t.Fatalf("%+v became %+v, or is longer than its weight", n, again[i])
		}
	}
}

func checkOpsRoundTrip(t failer, ops []*Op) {
	if again, err := DecodeOps(EncodeOps(ops...)); err != nil || !reflect.DeepEqual(again, ops) {
		t.Fatalf("the operations changed: %v", err)
	}
	for _, op := range ops {
		if len(EncodeOps(op)) > op.Weight() {
			t.Fatalf("%+v is longer than its weight", op)
		}
	}
}

var (
	fullAttrs = Attrs{Mode: 0o4751, UID: 1 << 31, GID: 7, Atime: Time{-1 << 40, 999_999_999}, Mtime: Time{1 << 40, 1}}
	fullNode  = &Node{
		ID: ID{1 << 63, 5}, Seq: 9, Kind: File, Links: []Link{{Root, "a\xff"}, {ID{2, 3}, "b"}}, Deleted: true,
		Attrs: fullAttrs, Ctime: Time{3, 4}, Version: Version{ID{6, 7}, text("x")}, SHA1: content.SHA1{1}, Target: "t", Rdev: 8,
		Xattrs: []Xattr{{"user.a", "\x00"}}, Conflicts: []Conflict{fullConflict}, MergedInto: ID{8, 8},
		Maker: ana, Editor: ben, Namer: Author{Host: "h"}, Born: Time{7, 8}, Succeeded: true, MissedBits: 0o44, Original: ID{9, 9},
		Ancestor: new(content.ChunkRef([]byte("base"))),
		Turn:     Turn{SQLite, 1 << 63, ID{2, 4}, ID{3, 5}, ben}, Sides: []ID{{7, 1}},
		Stakes: Stakes{[]ID{{6, 8}}, []ID{{6, 7}}, []ID{{4, 4}, {5, 5}}, []Side{{ID{2, 9}, ben}}},
	}
	ana, ben     = Author{"ana", "desk"}, Author{"ben", "laptop"}
	fullConflict = Conflict{
		ID{1, 2}, Diverged, Side{ID{3, 4}, ana}, Side{ID{5, 6}, ben}, "h", Time{5, 6},
		Link{Root, "at"}, Link{ID{2, 3}, "wanted"}, Link{Root, "known"}, ID{7, 7}, ID{8, 9}, Xattr{"user.a", "1"}, true,
	}
	fullSighting = Sighting{ID{5, 6}, fullNode.Version, &Seen{
		[]ID{{1, 1}}, []ID{{2, 2}}, []ID{{3, 3}}, 0o640, 1, 2, []Xattr{{"user.b", ""}}, fullNode.Links, ID{4, 4},
	}, true}
	fullOp = &Op{
		ID: ID{1, 2}, Kind: OpRename, Host: "h", Time: Time{1, 2}, Changed: Time{3, 4}, Node: ID{3, 4}, Other: fullSighting,
		Stamp: ID{1, 1}, User: "ana", After: 9, Seen: fullSighting.Seen, Follows: &fullSighting, Aside: true, Outdated: true,
		From: Link{Root, "a"}, To: Link{ID{7, 8}, "b"}, Base: fullNode.Version, Linked: true, Set: allFields, New: fullNode.Values(),
		In: &SetMark{ID{2, 3}, Git, 1 << 63, ID{4, 5}, ID{1, 1}, false},
	}
)

func TestEveryFieldSurvivesEncoding(t *testing.T) {
	nodes := []*Node{NewRoot(fullAttrs), fullNode, {ID: ID{1, 1}, Kind: Dir, Entries: 3, Subdirs: 2}}
	if again, err := DecodeNodes(EncodeNodes(nodes...)); err != nil || !reflect.DeepEqual(again, nodes) {
		t.Errorf("got %+v, %v", again, err)
	}
	checkNodesRoundTrip(t, nodes)
	checkOpsRoundTrip(t, []*Op{fullOp, {ID: ID{1, 3}, Kind: OpGroup, Strict: true, Parts: []*Op{fullOp}}})
}

func TestNewerEncodingsAreRefusedByName(t *testing.T) {
	var ops, row, nodes wire.Writer
	ops.Uint(MaxOpsPerMessage + Rules + 1)
	row.Uint(allNodeBits + 1)
	nodes.Bytes(row.Buf)
	nodes.Fixed([]byte{0, 0})
	_, errOps := DecodeOps(ops.Buf)
	_, errNodes := DecodeNodes(nodes.Buf)
	if !errors.Is(errOps, ErrNewer) || !errors.Is(errNodes, ErrNewer) {
		t.Errorf("got %v and %v", errOps, errNodes)
	}
}

func FuzzDecodeNodes(f *testing.F) {
	f.Add(EncodeNodes(fullNode, NewRoot(fullAttrs)))
	f.Fuzz(func(t *testing.T, data []byte) {
		if nodes, err := DecodeNodes(data); err == nil {
			checkNodesRoundTrip(t, nodes)
		}
	})
}

// FuzzOps also runs what it decodes: no operation may break a volume.
func FuzzOps(f *testing.F) {
	start := func() *replica {
		r := newReplica("ana", nil)
		r.origin.number = 1
		return r.run("mkdir d;mkdir d/e;put d/f A;ln d/f g;put x B;rm x;mkdir y;rm y")
	}
	f.Add(EncodeOps(fullOp))
	f.Add(EncodeOps(start().run("mv d/e e;swap d e;put g B;rm g").made...))
	f.Fuzz(func(t *testing.T, data []byte) {
		ops, err := DecodeOps(data)
		if err != nil {
			return
		}
		home := start()
		if home.apply(ops...); home.checkTree() != nil {
			t.Fatal(home.checkTree())
		}
		for _, n := range home.nodes {
			checkNodesRoundTrip(t, []*Node{n})
		}
	})
}

func FuzzDecodeLists(f *testing.F) {
	f.Add(EncodeResults([]Result{{ID{1, 2}, Refused}}))
	f.Add(Position{Seq: 3}.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if ids, err := DecodeIDs(data); err == nil {
			if again, _ := DecodeIDs(EncodeIDs(ids)); !slices.Equal(again, ids) {
				t.Fatal("the ids changed")
			}
		}
		if results, err := DecodeResults(data); err == nil {
			if again, _ := DecodeResults(EncodeResults(results)); !slices.Equal(again, results) {
				t.Fatal("the results changed")
			}
		}
		if note, err := DecodeNote(data); err == nil {
			if again, _ := DecodeNote(note.Encode()); again != note {
				t.Fatal("the note changed")
			}
		}
		if recent, err := DecodeRecent(data); err == nil {
			if again, _ := DecodeRecent(recent.Encode()); !reflect.DeepEqual(again, recent) {
				t.Fatal("the summary changed")
			}
		}
		if p, err := DecodePosition(data); err == nil {
			if again, _ := DecodePosition(p.Encode()); again != p {
				t.Fatal("the position changed")
			}
		}
	})
}

func TestAncestorsHashIsWithheldToo(t *testing.T) {
	n := &Node{Kind: File, Ancestor: new(content.ChunkRef([]byte("base")))}
	if shown := n.WithoutHashes(); shown.Ancestor != nil || n.Ancestor == nil {
		t.Errorf("the record has %v, and is shown with %v", n.Ancestor, shown.Ancestor)
	}
}
