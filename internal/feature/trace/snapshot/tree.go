package snapshot

import (
	"crypto/sha256"
	"encoding/hex"
	"path"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// A node is a file or folder that the trace has made, or that may have been there before.
type node struct {
	// origin is its path before the trace, and above the folder that held it
	// then. A node that the trace certainly made has neither.
	origin string
	above  *node
	// needed says that it must have been there, and made that the trace makes it if it is not.
	needed, made bool
	// kind is "" until something shows it. If nothing does, likelyFolder decides.
	kind         trace.Type
	likelyFolder bool
	// children has nil for a name that the trace has removed.
	children map[string]*node
	// lacksChild says that the folder was not empty, though no name in it is known.
	lacksChild bool
	target     string
	// followed says that a path has led through it.
	followed bool

	// size is the least that it had before the trace.
	size int64
	// written is where the furthest write ended, and appended counts the bytes added at the end.
	written, appended int64
	// resized says that sizes seen from now on tell nothing of the first.
	resized      bool
	opened, used bool
	// xattrs are those that it must have had, and changed those that the trace has set or removed.
	xattrs  map[string]int64
	changed map[string]bool
}

func (n *node) set(name string, child *node) {
	if n.children == nil {
		n.children = map[string]*node{}
	}
	n.children[name] = child
}

// A tree is the folder as the trace has left it so far.
type tree struct {
	root   *node
	needed []*node
	// links holds the targets of the first tree's symbolic links, from pass to pass.
	links  map[string]string
	misled bool
}

// A spot is where a path leads. Its node is nil if nothing can be there, and
// its folder is nil if the path cannot be followed.
type spot struct {
	folder *node
	name   string
	node   *node
	// way has the folders from the top down.
	way []*node
}

// walk supposes that every name exists which the trace does not rule out. That
// alone makes nothing needed.
func (t *tree) walk(at string, follow bool) spot {
	const mostLinks = 40
	way, names := []*node{t.root}, strings.Split(at, "/")
	for links := 0; len(names) > 0; {
		dir, name := way[len(way)-1], names[0]
		if names = names[1:]; name == "." || name == "" {
			continue
		} else if name == ".." {
			if way = way[:len(way)-1]; len(way) == 0 {
				return spot{}
			}
			continue
		}
		n, last := t.child(dir, name), len(names) == 0
		if n != nil && (follow || !last) {
			if n.followed = true; n.kind == trace.Symbolic {
				if links++; links > mostLinks || path.IsAbs(n.target) {
					return spot{}
				}
				t.exists(n, "")
				names = append(strings.Split(n.target, "/"), names...)
				continue
			}
		}
		if last {
			return spot{dir, name, n, way}
		} else if n == nil || n.kind != "" && n.kind != trace.Folder {
			return spot{}
		}
		way = append(way, n)
	}
	return spot{node: way[len(way)-1]}
}

func (t *tree) child(dir *node, name string) *node {
	n, known := dir.children[name]
	if known || dir.origin == "" {
		return n
	}
	n = &node{origin: path.Join(dir.origin, name), above: dir}
	if n.target = t.links[n.origin]; n.target != "" {
		n.kind = trace.Symbolic
	}
	dir.set(name, n)
	return n
}

// exists notes that a node is there now, and what it is if that is known.
func (t *tree) exists(n *node, kind trace.Type) {
	if n == nil {
		return
	}
	if n.kind == "" {
		n.kind = kind
	}
	if !n.made {
		t.need(n)
	}
}

// need notes that a node was there before the trace.
func (t *tree) need(n *node) {
	for ; n.above != nil && !n.needed; n = n.above {
		n.needed, n.above.lacksChild = true, false
		if t.needed = append(t.needed, n); n.above.kind == "" {
			n.above.kind = trace.Folder
		}
	}
}

// place puts a node at a spot, or with nil takes the name away.
func (t *tree) place(s spot, n *node) {
	// A folder inside itself would make the tree endless.
	if s.folder != nil && !slices.Contains(s.way, n) {
		t.exists(s.folder, trace.Folder)
		s.folder.set(s.name, n)
	}
}

// isLink notes a symbolic link. One whose target the trace never reads gets a
// target of the right length, where a path through it then finds what it needs.
func (t *tree) isLink(n *node, target string, length int64) {
	if n == nil || n.origin == "" || n.made || n.kind == trace.Symbolic && (target == "" || target == n.target) {
		t.exists(n, "")
		return
	}
	if target == "" {
		sum := sha256.Sum256([]byte(n.origin))
		target = strings.Repeat(hex.EncodeToString(sum[:]), 4)[:min(max(length, 1), 255)]
	}
	n.kind, n.target, t.links[n.origin] = trace.Symbolic, target, target
	t.misled = t.misled || n.followed
	t.need(n)
}

// reaches notes that a file has, by now, at least this many bytes.
func (t *tree) reaches(n *node, end int64) {
	if n != nil && n.origin != "" && !n.resized && end > n.written && end-n.appended > n.size {
		n.size = end - n.appended
		t.need(n)
	}
}
