package volume

import (
	"encoding/binary"
	"strings"
	"syscall"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/content"
)

// An OpKind says what an Op does, and so which of its fields count.
type OpKind uint8

const (
	// OpCreate makes Node at To, as New describes it.
	OpCreate OpKind = iota + 1
	// OpUpdate changes what Set names to the values in New. Base is the version
	// that the host had.
	OpUpdate
	// OpLink gives Node the further name To.
	OpLink
	// OpRemove takes the name From away from Node, whose version was Base.
	OpRemove
	// OpRename moves Node from From to To, and replaces Other there, if set.
	// Base is the version of Other.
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
	// Settle accepts a conflict as it stands.
	Settle
	allFields = Settle<<1 - 1
)

// Values are what an operation gives to a node.
type Values struct {
	Kind Kind
	Attrs
	Content content.Ref
	Target  string
	Rdev    uint32
	Xattrs  []Xattr
}

// An Op is one change, as its host meant it. An ID always means the same
// change: an operation that is rewritten gets a new one.
type Op struct {
	ID   ID
	Kind OpKind
	// Host is a label for people; it decides nothing.
	Host string
	// Time becomes the change time of what the operation touches.
	Time Time
	// Changed, unless zero, is Node's change time instead: that of a later
	// operation that was folded into this one.
	Changed  Time
	Node     ID
	Other    ID
	From, To Link
	// Linked says that a renamed Node had other names too.
	Linked bool
	Base   Version
	Set    Fields
	New    Values
	Parts  []*Op
	// Strict makes a group's failure a refusal instead of a conflict.
	Strict bool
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
	if op.ID.Origin == 0 || len(op.Host) > MaxHost {
		return syscall.EINVAL
	}
	if op.touchesPast() {
		return op.checkPast()
	} else if op.Kind == OpGroup {
		return op.checkGroup()
	}
	if op.Kind < OpCreate || op.Kind > OpGroup || op.Node.IsZero() || op.Node == op.Other || op.Set > allFields {
		return syscall.EINVAL
	}
	if op.Kind != OpUpdate && (op.Node.Origin == 0 || op.Other == Root) {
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
