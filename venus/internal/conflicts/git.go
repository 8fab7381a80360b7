package conflicts

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/gitrefs"
)

// Before a git folder is dropped, the one that is kept gains its objects and its refs, so no commit becomes unreachable.

// Refs says where a repair puts the refs of a git folder that it drops.
type Refs struct {
	// Below is the path of the git folder within the kept side.
	Below, Prefix string
	Count         int
}

var (
	// object matches the files that are named by their content. Git can make all else in the folder again.
	object = regexp.MustCompile(`^(objects/[0-9a-f]{2}/[0-9a-f]+|objects/pack/[^.]+\.(pack|idx|rev|mtimes|promisor)|lfs/objects/.*)$`)
	sha256 = regexp.MustCompile(`(?im)^\s*objectformat\s*=\s*sha256`)
)

// NeedsText reports whether a plan may read a file, given its path in a git folder.
func NeedsText(at string) bool { return at == "config" || gitrefs.Holds(at) }

// carryCommits carries over those of each git folder in a side, such as a submodule's, or says why it cannot.
func (p *planner) carryCommits(s side, files listing, kept *volume.Node) error {
	folders := files.foldersOf(p.now, volume.Git)
	if len(folders) == 0 {
		return nil
	}
	keptFiles := p.list(kept)
	var mark *volume.SetMark
	if kept != nil {
		mark = p.mark(kept.ID)
	}
	for _, at := range folders {
		c := carrier{planner: p, from: files.below(at), to: keptFiles.below(at), at: at, mark: mark}
		if err := c.carry(s.tag()); err != nil && at != top {
			return fmt.Errorf("for %q in it, %w", at, err)
		} else if err != nil {
			return err
		}
	}
	if keptFiles["objects"] == nil {
		return nil
	}
	return carrier{planner: p, from: files, to: p.list(kept), mark: mark}.carryStrangers(s)
}

// carryStrangers is for what lies in a git folder and is no part of its set, such as hooks.
// Changes to that go to no side, so it is not the dropped side's to lose.
func (c carrier) carryStrangers(s side) error {
	for _, at := range slices.Sorted(maps.Keys(c.from)) {
		n := c.from[at]
		switch {
		case n.Kind == volume.Dir || s.Turn.Kind.Has(at) || alike(n, c.to[at]):
		case c.to[at] == nil:
			c.link(at)
		default:
			return fmt.Errorf("%q in it is no part of the repository, and differs on the other side", at)
		}
	}
	return nil
}

func (p *planner) refs(folder listing) (gitrefs.Refs, error) {
	texts := map[string]string{}
	for at, n := range folder {
		if at == "reftable" {
			return nil, errors.New("refs in git's reftable format cannot be read")
		} else if n.Kind != volume.File || !gitrefs.Holds(at) {
			continue
		}
		text, err := p.sets.Read(n)
		if err != nil {
			return nil, err
		}
		texts[at] = text
	}
	return gitrefs.Parse(texts)
}

// A carrier plans what one git folder gains from another.
type carrier struct {
	*planner
	from, to listing
	// at is the path of both within their sides.
	at   string
	mark *volume.SetMark
}

func (c carrier) carry(tag string) error {
	refs, err := c.refs(c.from)
	if err != nil {
		return err
	}
	if c.to["objects"] == nil || c.to["refs"] == nil || c.to["HEAD"] == nil {
		if len(refs) > 0 {
			return errors.New("there is no other git folder to take its commits")
		}
		return nil
	}
	known, err := c.refs(c.to)
	if err != nil {
		return err
	}
	if err := c.checkObjectsFit(); err != nil {
		return err
	}
	// Git takes a pack for whole once it has an index, and backwards that comes after the pack.
	for _, at := range slices.Backward(slices.Sorted(maps.Keys(c.from))) {
		if n := c.from[at]; n.Kind == volume.File && c.to[at] == nil && object.MatchString(at) {
			c.link(at)
		}
	}
	return c.addRefs(refs.Without(known), c.freePrefix(tag, known))
}

// checkObjectsFit says why the objects would not be sound or whole in the other folder, if so.
func (c carrier) checkObjectsFit() error {
	const alternates = "objects/info/alternates"
	promises := func(l listing) bool {
		return slices.ContainsFunc(slices.Collect(maps.Keys(l)), func(at string) bool { return path.Ext(at) == ".promisor" })
	}
	switch {
	case !alike(c.from["shallow"], c.to["shallow"]):
		return errors.New("the two sides are not shallow at the same commits, so they must be joined with git fetch")
	case c.from[alternates] != nil && !alike(c.from[alternates], c.to[alternates]):
		return errors.New("it borrows objects from elsewhere, so its commits must be taken with git fetch")
	case promises(c.from) && !promises(c.to):
		return errors.New("it is a partial clone, so its commits must be taken with git fetch")
	case c.from["config"] == nil || c.to["config"] == nil || alike(c.from["config"], c.to["config"]):
		return nil
	}
	from, errFrom := c.sets.Read(c.from["config"])
	to, errTo := c.sets.Read(c.to["config"])
	if err := cmp.Or(errFrom, errTo); err != nil || sha256.MatchString(from) == sha256.MatchString(to) {
		return err
	}
	return errors.New("the two sides name their objects by different hashes")
}

// freePrefix passes over those of earlier repairs, whose refs must stay.
func (c carrier) freePrefix(tag string, known gitrefs.Refs) string {
	names := slices.Collect(maps.Keys(known))
	prefix := "refs/conflicts/" + tag
	taken := func(name string) bool { return strings.HasPrefix(name+"/", prefix+"/") }
	for try := 2; c.to[prefix] != nil || slices.ContainsFunc(names, taken); try++ {
		prefix = fmt.Sprint("refs/conflicts/", tag, "-", try)
	}
	return prefix
}

func (c carrier) addRefs(refs gitrefs.Refs, prefix string) error {
	for _, name := range slices.Sorted(maps.Keys(refs)) {
		text, err := c.sets.Store(refs[name] + "\n")
		if err != nil {
			return err
		}
		at := path.Join(prefix, strings.TrimPrefix(name, "refs/"))
		c.create(at, volume.Values{Kind: volume.File, Attrs: c.to["HEAD"].Attrs, Content: text})
	}
	if len(refs) > 0 {
		c.Refs = append(c.Refs, Refs{c.at, prefix, len(refs)})
	}
	return nil
}

// nameFor returns the name for a path in the kept folder, and makes the folders above it.
func (c carrier) nameFor(at string) volume.Link {
	dir := path.Dir(at)
	if c.to[dir] == nil {
		c.create(dir, volume.Values{Kind: volume.Dir, Attrs: c.to["objects"].Attrs})
	}
	if c.to[dir] == nil {
		return volume.Link{}
	}
	return volume.Link{Dir: c.to[dir].ID, Name: path.Base(at)}
}

// link gives a file a name in the kept folder too, which moves no content.
func (c carrier) link(at string) {
	c.add(&c.Before, volume.Op{Kind: volume.OpLink, To: c.nameFor(at), In: c.mark}.On(c.node(c.from[at].ID)))
}

func (c carrier) create(at string, v volume.Values) {
	name := c.nameFor(at)
	c.add(&c.Before, volume.Op{Kind: volume.OpCreate, To: name, New: v, In: c.mark})
	c.to[at] = c.holder(name)
}
