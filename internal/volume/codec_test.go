package volume

import (
	"reflect"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/content"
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
}

var (
	fullAttrs = Attrs{Mode: 0o4751, UID: 1 << 31, GID: 7, Atime: Time{-1 << 40, 999_999_999}, Mtime: Time{1 << 40, 1}}
	fullNode  = &Node{
		ID: ID{1 << 63, 5}, Seq: 9, Kind: File, Links: []Link{{Root, "a\xff"}, {ID{2, 3}, "b"}}, Deleted: true,
		Attrs: fullAttrs, Ctime: Time{3, 4}, Version: Version{ID{6, 7}, text("x")}, SHA1: content.SHA1{1}, Target: "t", Rdev: 8,
		Xattrs: []Xattr{{"user.a", "\x00"}}, Conflict: &Conflict{Displaced, "n", "h", Time{5, 6}, ID{1, 2}, ID{3, 4}},
		Forks: []ID{{9, 9}}, MergedInto: ID{8, 8},
	}
	fullOp = &Op{
		ID: ID{1, 2}, Kind: OpRename, Host: "h", Time: Time{1, 2}, Changed: Time{3, 4}, Node: ID{3, 4}, Other: ID{5, 6},
		From: Link{Root, "a"}, To: Link{ID{7, 8}, "b"}, Base: fullNode.Version, Linked: true, Set: allFields, New: fullNode.Values(),
	}
)

func TestEveryFieldSurvivesEncoding(t *testing.T) {
	nodes := []*Node{NewRoot(fullAttrs), fullNode, {ID: ID{1, 1}, Kind: Dir, Entries: 3, Subdirs: 2}}
	if again, err := DecodeNodes(EncodeNodes(nodes...)); err != nil || !reflect.DeepEqual(again, nodes) {
		t.Errorf("got %+v, %v", again, err)
	}
	checkOpsRoundTrip(t, []*Op{fullOp, {ID: ID{1, 3}, Kind: OpGroup, Strict: true, Parts: []*Op{fullOp}}})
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
		if p, err := DecodePosition(data); err == nil {
			if again, _ := DecodePosition(p.Encode()); again != p {
				t.Fatal("the position changed")
			}
		}
	})
}
