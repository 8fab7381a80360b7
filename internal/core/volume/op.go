package volume

import (
	"cmp"
	"encoding/binary"
	"strings"
	"syscall"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// Rules is the version of the rules, and of the encoding of operations. A client
// and its home must have the same, or the client would predict another tree.
const Rules = 2

// An OpKind says what an Op does, and so which of its fields count.
type OpKind uint8

const (
	// OpCreate makes Node at To, as New describes it.
	OpCreate OpKind = iota + 1
	// OpUpdate changes what Set names to the values in New. To is the node's name on the host.
	OpUpdate
	// OpLink gives Node the further name To.
	OpLink
	// OpRemove takes the name From away from Node. To, if set, is where the host had moved that name first.
	OpRemove
	// OpRename moves Node from From to To, and replaces Other there, if set.
	OpRename
	// OpExchange swaps Node at From with Other at To.
	OpExchange
	// OpGroup applies Parts as one.
	OpGroup
)

// Fields is a set of things that an OpUpdate changes.
type Fields uint16

// The things that an OpUpdate can change.
const (
	SetContent Fields = 1 << iota
	SetMode
	SetUID
	SetGID
	SetAtime
	SetMtime
	// SetXattrs adds or replaces New.Xattrs, and RemoveXattrs removes them.
	SetXattrs
	RemoveXattrs
	// Settle accepts the conflicts that the host had seen, and keeps the node as it stands.
	Settle
	allFields = Settle<<1 - 1
)

// Values are what an operation gives to a node.
type Values struct {
	Kind Kind
	Attrs
	// Born, unless zero, is a new node's time of birth in place of the operation's.
	Born    Time
	Content content.Ref
	Target  string
	Rdev    uint32
	Xattrs  []Xattr
}

// An Op is one change, as its host meant it. An ID always means the same
// change: an operation that is rewritten gets a new one.
type Op struct {
	ID ID
	// Stamp, unless zero, stands for the operation in records instead of its ID.
	// A rewritten operation keeps it, since later ones already say that they have seen it.
	Stamp ID
	Kind  OpKind
	// User is set by the home. Host is a label for people.
	User, Host string
	// After is the sequence number at which the host stood. No earlier entry can have the operation.
	After uint64
	// Time becomes the change time of what the operation touches.
	Time Time
	// Changed, unless zero, is Node's change time instead: that of a later
	// operation that was folded into this one.
	Changed Time

	// These four are the host's Sighting of the node.
	Node   ID
	Base   Version
	Seen   *Seen
	Linked bool

	Other Sighting
	// Follows is the file that the host had just taken the name To from, if any.
	Follows  *Sighting
	From, To Link
	Set      Fields
	New      Values
	// Aside makes a creation take a conflict name, even if To is free.
	Aside bool
	// Outdated says that a program wrote to a version that its host knew to be superseded.
	Outdated bool
	// In is nil unless the operation changes a set of files. It is shared: change only a copy.
	// A group has none, and does nothing at all unless those of its parts fit.
	In *SetMark

	Parts []*Op
	// Strict makes a group's failure a refusal instead of a conflict.
	Strict bool
}

// Subject returns what the operation's host knew of its node.
func (op Op) Subject() Sighting { return Sighting{op.Node, op.Base, op.Seen, op.Linked} }

// SetSubject is the reverse of Subject.
func (op *Op) SetSubject(s Sighting) {
	op.Node, op.Base, op.Seen, op.Linked = s.Node, s.Base, s.Seen, s.Linked
}

// Mark is what stands for the operation in records.
func (op *Op) Mark() ID { return cmp.Or(op.Stamp, op.ID) }

// Author returns who made the operation.
func (op *Op) Author() Author { return Author{op.User, op.Host} }

// Attribute makes operations those of a user, whatever they said before.
func Attribute(ops []*Op, user string) {
	for _, op := range ops {
		op.User = user
		Attribute(op.Parts, user)
	}
}

// mentions lists the ids by which the rules may look up the operation's nodes.
func (op *Op) mentions() []ID {
	ids := append(op.Subject().mentions(), op.Other.mentions()...)
	if op.Follows != nil {
		ids = append(ids, op.Follows.mentions()...)
	}
	if op.In != nil {
		ids = append(ids, op.In.Anchor)
	}
	return ids
}

// WritesContent reports whether the operation itself gives a file content.
func (op *Op) WritesContent() bool {
	return op.Kind == OpCreate && op.New.Kind == File || op.Kind == OpUpdate && op.Set&SetContent != 0
}

// Steps returns a group's parts, or else the operation alone.
func (op *Op) Steps() []*Op {
	if op.Kind == OpGroup {
		return op.Parts
	}
	return []*Op{op}
}

// Check says why no volume could accept op, if so.
func (op *Op) Check() error {
	if op.ID.Origin == 0 || op.Mark().Origin == 0 || len(op.Host) > MaxHost || len(op.User) > MaxUser {
		return syscall.EINVAL
	}
	if m := op.In; m != nil && (op.Kind == OpGroup || op.touchesPast() || m.Anchor.Origin == 0 || m.Anchor.ReadOnly()) {
		return syscall.EINVAL
	}
	if op.touchesPast() {
		return op.checkPast()
	} else if op.Kind == OpGroup {
		return op.checkGroup()
	}
	if op.Kind < OpCreate || op.Kind > OpGroup || op.Node.IsZero() || op.Node == op.Other.Node || op.Set > allFields {
		return syscall.EINVAL
	}
	if op.Kind != OpUpdate && (op.Node.Origin == 0 || op.Other.Node == Root) {
		return syscall.EBUSY
	}
	if op.Kind != OpUpdate && op.Kind != OpRemove {
		if err := CheckName(op.To.Name); err != nil {
			return err
		}
	}
	if op.Kind == OpCreate && (op.New.Kind < File || op.New.Kind > BlockDevice) {
		return syscall.EINVAL
	}
	if !op.WritesContent() && op.New.Content != (content.Ref{}) {
		return syscall.EINVAL
	}
	return op.New.check()
}

func (op *Op) checkGroup() error {
	if len(op.Parts) == 0 || len(op.Parts) > MaxGroupSize {
		return syscall.EINVAL
	}
	for _, part := range op.Parts {
		if part.Kind == OpGroup || part.touchesPast() {
			return syscall.EINVAL
		}
		if err := part.Check(); err != nil {
			return err
		}
	}
	return nil
}

func (v *Values) check() error {
	switch {
	case len(v.Target) > MaxTarget:
		return syscall.ENAMETOOLONG
	case v.Content.Size > content.MaxSize:
		return syscall.EFBIG
	case !v.Content.Valid(), v.Mode > 0o7777, strings.Contains(v.Target, "\x00"):
		return syscall.EINVAL
	}
	if len(v.Xattrs) > MaxXattrCount {
		return syscall.ENOSPC
	}
	for _, x := range v.Xattrs {
		if x.Name == "" || len(x.Name) > MaxName || strings.Contains(x.Name, "\x00") {
			return syscall.ERANGE
		}
		if len(x.Value) > MaxXattr {
			return syscall.E2BIG
		}
	}
	return nil
}

// An Outcome says how an operation fared.
type Outcome uint8

const (
	// Applied means exactly as its host meant it.
	Applied Outcome = iota
	// Adjusted means that it met another host's change, and nothing needs deciding.
	Adjusted
	// Conflicted means that both sides were kept, and one is marked.
	Conflicted
	// Refused means that it changed nothing.
	Refused
)

// A Position is a place in a volume's log. Its Chain hashes all that came
// before, so two homes that have diverged never share one.
type Position struct {
	Seq   uint64
	Chain [16]byte
}

// A Result is an operation's outcome.
type Result struct {
	Op      ID
	Outcome Outcome
}

// An Entry is one step of a volume's log: a run of operations, and the records
// as they left them.
type Entry struct {
	Results []Result
	Nodes   []*Node
	Note
	// Ops are kept only by a volume with no server, whose log may have to be merged with a copy's.
	Ops []*Op
}

// A Note says who made all the operations of an entry, and when the home ordered
// them, by its own clock. The first release noted no author.
type Note struct {
	Author
	Time Time
}

// Next returns the position after an entry ordered at p. The rules are
// deterministic, so the order of operations stands for the whole state.
func (p Position) Next(results []Result) Position {
	link := binary.BigEndian.AppendUint64(p.Chain[:], p.Seq)
	for _, r := range results {
		link = r.Op.AppendKey(link)
	}
	sum := blake3.Sum256(link)
	return Position{p.Seq + 1, [16]byte(sum[:])}
}
