package importer

import (
	"cmp"
	"fmt"
	"os"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// choose returns the folder's notes, or nil if it is new.
func (s *search) choose() (*candidate, error) {
	if s.replaced != "" {
		return s.chooseReplaced()
	}
	for _, c := range s.candidates {
		if c.Partial {
			continue
		}
		if c.likeness == certain {
			return c, nil
		}
		fits, err := s.fits(c)
		if err != nil {
			return nil, err
		}
		if fits {
			return c, nil
		}
	}
	if s.pathWasImported() && !s.job.Force && isEmpty(s.top.path) {
		return nil, errEmptied(s.top.path)
	}
	return nil, nil
}

// chooseReplaced takes the latest other import from the path, and prefers one on this machine.
func (s *search) chooseReplaced() (*candidate, error) {
	var own, onThisMachine, elsewhere *candidate
	for _, c := range s.candidates {
		switch {
		case c.Partial:
		case c.likeness == certain:
			own = cmp.Or(own, c)
		case !s.isReplaced(c.Source):
		case c.Folder.Machine == s.here.Machine:
			onThisMachine = cmp.Or(onThisMachine, c)
		default:
			elsewhere = cmp.Or(elsewhere, c)
		}
	}
	if own != nil && own.Replaced == s.replaced {
		// The same command is being run again, and must not take over a still older folder.
		return own, nil
	}
	if own != nil && s.isReplaced(own.Source) {
		return cmp.Or(onThisMachine, own), nil
	}
	if chosen := cmp.Or(onThisMachine, elsewhere); chosen != nil {
		return chosen, nil
	}
	return nil, fmt.Errorf("%s: no folder was imported from there to this destination; check --replaces",
		s.replaced)
}

// fits reports whether the folder's files show that it is a possible candidate's.
func (s *search) fits(c *candidate) (bool, error) {
	top, err := c.read.Top()
	if top == nil {
		return false, err
	}
	unclaimed := c.notebook == nil && c.ID == notes.Unclaimed
	if unclaimed && !s.job.onServer() && top.Stamp.Inode != s.here.Inode {
		// The server has imported that folder. A client may be on another machine, with a mere copy.
		return false, nil
	}
	found, err := compare(s.ctx, c.read, top.Node, s.top.path)
	return found.evident() || found.present > 0 && s.top.predates(top), err
}

// pathWasImported reports whether any notes describe a folder that had this path.
func (s *search) pathWasImported() bool {
	return slices.ContainsFunc(s.candidates, func(c *candidate) bool {
		return !c.Partial && c.Folder.Path == s.here.Path
	})
}

func isEmpty(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = f.Close() }()
	names, _ := f.Readdirnames(1)
	return len(names) == 0
}
