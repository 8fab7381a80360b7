package volume

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

type nothing struct{}

func (nothing) Node(ID) (*Node, error) { return nil, nil }
func (nothing) Child(Link) (ID, error) { return ID{}, nil }

// A replica is a tree, and the operations made on it since it was copied.
type replica struct {
	*Overlay
	host    string
	origin  *Origin
	made    []*Op
	outcome Outcome
	// first makes operations that say only what those of the first release did.
	first bool
}

func newReplica(host string, from *replica) *replica {
	r := &replica{Overlay: NewOverlay(nothing{}), host: host, origin: NewOrigin()}
	r.Set(NewRoot(Attrs{Mode: 0o755}))
	if from != nil {
		for _, n := range from.nodes {
			r.Set(n)
		}
	}
	return r
}

func (r *replica) apply(ops ...*Op) {
	for _, op := range ops {
		nodes, outcome, _ := Apply(r, op)
		for _, n := range nodes {
			r.Set(n)
		}
		r.outcome = outcome
	}
}

func (r *replica) find(path string) (Link, *Node) {
	l, n := Link{}, r.nodes[Root]
	for name := range strings.SplitSeq(path, "/") {
		if n == nil {
			return Link{Dir: ID{9, 9}, Name: name}, nil
		}
		l = Link{n.ID, name}
		id, _ := r.Child(l)
		n = r.nodes[id]
	}
	return l, n
}

func text(s string) content.Ref { return content.ChunkRef([]byte(s)) }

// op turns a command such as "put a/b text" into an operation.
func (r *replica) op(command string) *Op {
	words := append(strings.Fields(command), "")
	l, n := r.find(words[1])
	op := Op{ID: r.origin.Next(), Host: r.host, From: l}
	op.Node = op.ID
	switch words[0] {
	case "mkdir":
		op.Kind, op.To, op.New, n = OpCreate, l, Values{Kind: Dir}, nil
	case "put":
		op.Kind, op.To, op.New = OpCreate, l, Values{Kind: File, Content: text(words[2])}
		if n != nil && n.Kind == File {
			op.Kind, op.Set = OpUpdate, SetContent
		}
	case "rm":
		op.Kind = OpRemove
	case "ln":
		op.Kind = OpLink
		op.To, _ = r.find(words[2])
	case "mv", "swap":
		var other *Node
		op.Kind = map[string]OpKind{"mv": OpRename, "swap": OpExchange}[words[0]]
		if op.To, other = r.find(words[2]); other != nil {
			op.Other = other.Sighting()
		}
	}
	if n != nil {
		op = op.On(n)
	}
	if r.first {
		op.Seen, op.Other.Seen = nil, nil
	}
	return &op
}

// run makes those of the commands, separated by semicolons, that POSIX allows.
func (r *replica) run(commands string) *replica {
	for command := range strings.SplitSeq(commands, ";") {
		if command != "" {
			if op := r.op(command); Precheck(r, op) == nil {
				r.apply(op)
				r.made = append(r.made, op)
			}
		}
	}
	return r
}

var conflictTime = regexp.MustCompile(`-\d{8}T\d{6}`)

// String lists the tree, with a star on what is in conflict.
func (r *replica) String() string {
	var lines []string
	for _, n := range r.nodes {
		for _, l := range n.Names() {
			dir, _, _ := Path(r, r.nodes[l.Dir])
			line := strings.TrimPrefix(dir+"/"+l.Name, "/")
			for _, s := range []string{"0", "A", "B", "B2"} {
				if n.Content == text(s) {
					line += "=" + s
				}
			}
			if n.InConflict() {
				line += "*"
			}
			lines = append(lines, conflictTime.ReplaceAllString(line, ""))
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, " ")
}

func TestConflictRules(t *testing.T) {
	for _, c := range []struct{ name, start, ana, ben, want string }{
		{"different names merge", "", "put a A", "put b B", "a=A b=B"},
		{"the later edit is kept beside", "put f.txt 0", "put f.txt A", "put f.txt B", "f.conflict-ben.txt=B* f.txt=A"},
		{"further edits follow the copy", "put f 0", "put f A", "put f B;put f B2", "f.conflict-ben=B2* f=A"},
		{"deleting one's own edit deletes the copy", "put f 0", "put f A", "put f B;rm f", "f=A*"},
		{"identical edits agree", "put f 0", "put f B", "put f B", "f=B"},
		{"an edit that goes on replaces only its own", "put f 0", "put f B", "put f B;put f B2", "f.conflict-ben=B2* f=B"},
		{"identical creations agree", "", "put f B", "put f B", "f=B"},
		{"creations clash", "", "put f A", "put f B", "f.conflict-ben=B* f=A"},
		{"folders merge", "", "mkdir d;put d/a A", "mkdir d;put d/b B", "d d/a=A d/b=B"},
		{"a folder meets a file", "", "put d.x A", "mkdir d.x;put d.x/b B", "d.x.conflict-ben* d.x.conflict-ben/b=B d.x=A"},
		{"an edit beats an earlier delete", "put f 0", "rm f", "put f B", "f=B*"},
		{"an edit beats a later delete", "put f 0", "put f A", "rm f", "f=A*"},
		{"an edit brings its folders back", "mkdir d;mkdir d/e;put d/e/f 0", "rm d/e/f;rm d/e;rm d", "put d/e/f B", "d* d/e* d/e/f=B*"},
		{"a new file keeps its folder", "mkdir d", "put d/a A", "rm d", "d* d/a=A"},
		{"saves by renaming clash", "put f 0", "put t A;mv t f", "put t2 B;mv t2 f", "f.conflict-ben=B* f=A"},
		{"a save by renaming meets an edit", "put f 0", "put f A", "put t B;mv t f", "f.conflict-ben=B* f=A*"},
		{"an edit meets a save by renaming", "put f 0", "put t A;mv t f", "put f B", "f.conflict-ben=B* f=A"},
		{"an edit follows a rename", "put f 0", "mv f g", "put f B", "g=B"},
		{"renames onto one name", "put a A;put b B", "mv a c", "mv b c", "c.conflict-ben=B* c=A"},
		{"renames of one file", "put f 0", "mv f a", "mv f b", "a=0* b=0*"},
		{"a rename that would make a cycle", "mkdir a;mkdir b", "mv a b/a", "mv b a/b", "b* b/a"},
		{"a rename brings a deleted file back", "put a A;put b B", "rm a", "mv a b", "b=A*"},
		{"a rename takes no other link away", "put a 0;ln a b", "rm a", "mv a c", "b=0 c=0"},
		{"the last link keeps an edit", "put f 0;ln f g", "put f A", "rm f;rm g", "g=A*"},
	} {
		t.Run(c.name, func(t *testing.T) {
			for _, first := range []bool{false, true} {
				home := newReplica("", nil).run(c.start)
				ana, ben := newReplica("ana", home), newReplica("ben", home)
				// Knowing only content, a host cannot tell its own write from another's of the same.
				ben.first = first && !strings.Contains(c.name, "its own")
				home.apply(slices.Concat(ana.run(c.ana).made, ben.run(c.ben).made)...)
				if got := home.String(); got != c.want {
					t.Errorf("as from the first release: %v; got %s, want %s", first, got, c.want)
				}
			}
		})
	}
}

func TestStrictGroupAppliesOrIsRefusedAsAWhole(t *testing.T) {
	for _, c := range []struct {
		ana    string
		strict bool
		want   string
	}{
		{"", true, "disk=B ram=B2"},
		{"put ram A", true, "disk=0 ram=A"},
		{"put ram A", false, "disk=B ram.conflict-ben=B2* ram=A"},
	} {
		home := newReplica("", nil).run("put disk 0;put ram 0")
		ben := newReplica("ben", home).run("put disk B;put ram B2")
		home.run(c.ana).apply(&Op{ID: ben.origin.Next(), Kind: OpGroup, Strict: c.strict, Parts: ben.made})
		if got := home.String(); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestConflictNamesFit(t *testing.T) {
	op := &Op{Host: "a/b\x00" + strings.Repeat("é", 30)}
	name := ConflictName(strings.Repeat("é", 125)+".txt", File, ConflictTag(op.Host, op.Time), 12)
	if CheckName(name) != nil || !utf8.ValidString(name) || !strings.HasSuffix(name, "-12.txt") {
		t.Errorf("got %q", name)
	}
}

func commands(t *rapid.T) string {
	path := rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b", "c"}), 1, 3), func(names []string) string { return strings.Join(names, "/") })
	return strings.Join(rapid.SliceOfN(rapid.Custom(func(t *rapid.T) string {
		return rapid.SampledFrom([]string{"mkdir", "mkdir", "put", "put", "rm", "mv", "ln", "swap"}).Draw(t, "verb") + " " + path.Draw(t, "path") + " " + path.Draw(t, "other")
	}), 10, 40).Draw(t, "commands"), ";")
}

// checkTree fails unless names are unique, counts are right, and all hangs from the root.
func (r *replica) checkTree() error {
	holders, entries, subdirs := map[Link]ID{}, map[ID]int64{}, map[ID]int64{}
	for _, n := range r.nodes {
		for _, l := range n.Names() {
			if _, taken := holders[l]; taken || !r.nodes[l.Dir].Live() || r.nodes[l.Dir].Kind != Dir {
				return fmt.Errorf("%v is taken twice, or is in no folder", l)
			}
			holders[l] = n.ID
			if entries[l.Dir]++; n.Kind == Dir {
				subdirs[l.Dir]++
			}
		}
	}
	for _, n := range r.nodes {
		if path, _, _ := Path(r, n); n.Entries != entries[n.ID] || n.Subdirs != subdirs[n.ID] || n.Live() && len(path) > maxDepth {
			return fmt.Errorf("%+v has the wrong counts, or is in a cycle", n)
		}
	}
	return nil
}

func TestAnyInterleavingKeepsAValidTree(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		home := newReplica("", nil).run(commands(t))
		var queues [][]*Op
		for _, host := range []string{"ana", "ben", "cyd"} {
			r := newReplica(host, home)
			r.first = host == "cyd"
			queues = append(queues, r.run(commands(t)).made)
		}
		for {
			if queues = slices.DeleteFunc(queues, func(q []*Op) bool { return len(q) == 0 }); len(queues) == 0 {
				break
			}
			next := &queues[rapid.IntRange(0, len(queues)-1).Draw(t, "host")]
			home.apply((*next)[0])
			if *next = (*next)[1:]; home.checkTree() != nil {
				t.Fatal(home.checkTree())
			}
		}
		checkNodesRoundTrip(t, slices.Collect(maps.Values(home.nodes)))
		checkOpsRoundTrip(t, home.made)
	})
}
