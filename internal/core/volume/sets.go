package volume

import (
	"path"
	"slices"
	"strings"
)

// This file has all that is known of other programs' file names.

// A Role says what a name is to its set.
type Role uint8

const (
	// State is what the set is made of.
	State Role = iota
	// Process describes one host's running programs, and means nothing on another.
	Process
	// Object is one of git's, which its program is about to name in a ref or in the index.
	Object
	// Staging is git's index, which git also rewrites when it has only looked at the files.
	Staging
	// Companion is a database's log or journal.
	Companion
)

// A folderKind says how to know one program's folder, and the names in it.
type folderKind struct {
	kind SetKind
	// A folder is one if it has the name, or all the entries.
	name    string
	entries []string
	// folders, unless nil, has the only subfolders that belong to the set. People keep checkouts inside a bare git folder.
	folders []string
	roles   []rolePattern
}

// A rolePattern matches a path within a set's folder, or with no slash a name at any depth. The first match counts.
type rolePattern struct {
	pattern string
	role    Role
}

var folderKinds = []folderKind{
	{Git, ".git", []string{"objects", "refs", GitHead}, []string{
		"objects", "refs", "logs", "reftable", "info", "modules", "worktrees",
		"rebase-merge", "rebase-apply", "sequencer", "rr-cache",
	}, []rolePattern{
		{"*.lock", Process}, {"/gc.pid", Process}, {"/packed-refs.new", Process},
		{"/index", Staging}, {"/modules/*/index", Staging}, {"/worktrees/*/index", Staging}, {"/objects/*/*", Object},
	}},
	{Mercurial, ".hg", nil, nil, []rolePattern{
		{"/wlock", Process}, {"/store/lock", Process}, {"/cache/*", Process}, {"/wcache/*", Process},
	}},
}

// GitHead is the file that every git command reads first.
const GitHead = "HEAD"

// databaseSuffixes make the names of a database's other files from its own.
var databaseSuffixes = []rolePattern{{"-wal", Companion}, {"-journal", Companion}, {"-shm", Process}}

// officeLocks are the files by which office suites tell each other that a document is open.
var officeLocks = []string{".~lock.*#", "~$*"}

// A trash has each file in one folder, and a note of where it came from in another.
const trashFiles, trashNotes, trashNoteSuffix = "files", "info", ".trashinfo"

// A Member is a name's place in a set. The zero Member is in none.
type Member struct {
	Anchor *Node
	Kind   SetKind
	Role   Role
	// Database is the one that the name is, or stands beside, or nil.
	Database *Node
}

// Mark returns the mark for a change that a cache makes to the member now, or nil if it is in no set.
func (m Member) Mark(cache uint64) *SetMark {
	if m.Anchor == nil {
		return nil
	}
	return &SetMark{Anchor: m.Anchor.ID, Kind: m.Kind, Cache: cache, Seen: m.Anchor.Turn.SeenBy(cache)}
}

// MemberAt returns the set that a name is in, as far as the records show. Named, which may be nil, says which
// folders the user has made sets. Where sets nest, the outer one has the name, and the inner one knows its role.
func MemberAt(r Records, l Link, named func(path string) bool) (m Member) {
	if l.Dir.ReadOnly() {
		return m
	}
	m = databaseMember(r, l)
	// Each of dirs has the name at its place in names.
	names, dirs := []string{l.Name}, []*Node(nil)
	for dir, _ := Resolve(r, l.Dir); dir != nil && len(dir.Links) > 0 && len(dirs) < maxDepth; {
		dirs, names = append(dirs, dir), append(names, dir.Links[0].Name)
		dir, _ = Resolve(r, dir.Parent())
	}
	slices.Reverse(names)
	for i, dir := range dirs {
		own, below := names[:len(names)-i-1], names[len(names)-i-1:]
		role := m.Role
		if k := kindOfFolder(r, dir, below[0]); k != nil && k.has(below) {
			if m.Anchor == nil {
				role = k.roleOf(below)
			}
			m = Member{dir, k.kind, role, m.Database}
		} else if dir.isNamedSide() || named != nil && named(strings.Join(own, "/")) {
			m = Member{dir, NamedFolder, role, m.Database}
		}
	}
	return m
}

// isNamedSide reports whether a folder is a side of a set that the user has named. Its conflict name is on no list.
func (n *Node) isNamedSide() bool {
	return n.Turn.Kind == NamedFolder && slices.ContainsFunc(n.Conflicts, Conflict.Beside)
}

// ProgramOf returns the kind of set that a folder is by itself, wherever it lies, or zero.
func ProgramOf(r Records, dir *Node) SetKind {
	if k := kindOfFolder(r, dir, GitHead); k != nil {
		return k.kind
	}
	return 0
}

// Has reports whether a path below the anchor of such a set is part of the set. A folder's path ends in a slash.
func (kind SetKind) Has(at string) bool {
	i := slices.IndexFunc(folderKinds, func(k folderKind) bool { return k.kind == kind })
	return i < 0 || folderKinds[i].has(strings.Split(at, "/"))
}

// kindOfFolder is for a change below one of a folder's entries, which spares nearly all folders a search for the others.
func kindOfFolder(r Records, dir *Node, entry string) *folderKind {
	lacks := func(name string) bool { return childOf(r, Link{dir.ID, name}) == nil }
	for i, k := range folderKinds {
		if dir.Turn.Kind == k.kind || dir.Links[0].Name == k.name ||
			slices.Contains(k.entries, entry) && !slices.ContainsFunc(k.entries, lacks) {
			return &folderKinds[i]
		}
	}
	return nil
}

func (k *folderKind) has(names []string) bool {
	return k.folders == nil || len(names) == 1 || slices.Contains(k.folders, names[0])
}

func (k *folderKind) roleOf(names []string) Role {
	whole := "/" + strings.Join(names, "/")
	for _, p := range k.roles {
		if matches(p.pattern, whole) || matches(p.pattern, names[len(names)-1]) {
			return p.role
		}
	}
	return State
}

func matches(pattern, name string) bool {
	matched, _ := path.Match(pattern, name)
	return matched
}

func childOf(r Records, l Link) *Node {
	id, _ := r.Child(l)
	if id.IsZero() {
		return nil
	}
	n, _ := r.Node(id)
	return n
}

// CompanionSuffix returns what a name has after that of its database, or "" if it has no such ending.
func CompanionSuffix(name string) (string, Role) {
	for _, s := range databaseSuffixes {
		if strings.HasSuffix(name, s.pattern) && name != s.pattern {
			return s.pattern, s.role
		}
	}
	return "", State
}

// Companions returns the names of the log and the journal that a database may have.
func Companions(database Link) (names []Link) {
	for _, s := range databaseSuffixes {
		if s.role == Companion {
			names = append(names, Link{database.Dir, database.Name + s.pattern})
		}
	}
	return names
}

const leastPage = 512

// MayBeDatabase reports whether a file is a database, or could turn out to be one once it has a companion.
func (n *Node) MayBeDatabase() bool {
	return n.Turn.Kind == SQLite || n.Content.Size > 0 && n.Content.Size%leastPage == 0
}

// databaseMember knows a database by its size, which is a whole number of pages, and by a companion that it has or had.
func databaseMember(r Records, l Link) Member {
	suffix, role := CompanionSuffix(l.Name)
	l.Name = strings.TrimSuffix(l.Name, suffix)
	n := childOf(r, l)
	switch {
	case n == nil || n.Kind != File:
	case n.Turn.Kind == SQLite:
		return Member{n, SQLite, role, n}
	case n.Content.Size%leastPage != 0:
	case suffix != "" || n.Content.Size > 0 && slices.ContainsFunc(Companions(l), func(l Link) bool { return childOf(r, l) != nil }):
		return Member{n, SQLite, role, n}
	}
	return Member{}
}

// isOnOfficeLock reports whether an operation makes, writes or removes such a file. Real ones are tiny.
func (op *Op) isOnOfficeLock() bool {
	const largest = 1 << 10
	name := op.To.Name
	if op.Kind == OpRemove {
		name = op.From.Name
	} else if op.Kind != OpUpdate && !op.WritesContent() {
		return false
	}
	return op.New.Content.Size <= largest && slices.ContainsFunc(officeLocks, func(p string) bool { return matches(p, name) })
}
