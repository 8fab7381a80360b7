package backupview

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/backup"
)

// A Selection is some files and folders of one state of one volume.
type Selection struct {
	// Backup is the one that it is from.
	Backup *backup.Backup

	view  *View
	name  string
	state home.State
	top   *volume.Node
	// only has the names that are wanted in the folders on the way to them. Any other folder is wanted whole.
	only map[volume.ID]map[string]bool
}

// A place is a path in a volume, or in a snapshot of it.
type place struct {
	volume, snapshot string
	names            []string
}

// parsePlace reads [VOLUME[@SNAPSHOT]/]PATH. A path in .snapshots/NAME, as reports give it, names a snapshot too.
func parsePlace(text, defaultVolume string, isVolume func(string) bool) place {
	p := place{volume: defaultVolume}
	p.names = strings.FieldsFunc(path.Clean("/"+text), func(r rune) bool { return r == '/' })
	if len(p.names) > 0 {
		if name, snapshot, _ := strings.Cut(p.names[0], "@"); isVolume(name) {
			p = place{name, snapshot, p.names[1:]}
		}
	}
	if len(p.names) > 1 && p.names[0] == volume.SnapshotsName && p.snapshot == "" {
		p.snapshot, p.names = p.names[1], p.names[2:]
	}
	return p
}

// Select finds some paths, each of which starts with its volume's name unless that is defaultVolume.
func (v *View) Select(paths []string, defaultVolume string) (*Selection, error) {
	if len(paths) == 0 {
		return nil, errors.New("no file is named")
	}
	isVolume := func(name string) bool {
		_, err := v.Accounts.Volume(name)
		return err == nil
	}
	first := parsePlace(paths[0], defaultVolume, isVolume)
	s, err := v.selectTop(first)
	if err != nil {
		return nil, err
	}
	var whole []volume.ID
	for _, text := range paths {
		p := parsePlace(text, defaultVolume, isVolume)
		if p.volume != first.volume || p.snapshot != first.snapshot {
			return nil, fmt.Errorf("%q and %q are not of one volume or snapshot; restore each by itself",
				paths[0], text)
		}
		id, err := s.add(p.names)
		if err != nil {
			return nil, err
		}
		whole = append(whole, id)
	}
	for _, id := range whole {
		delete(s.only, id)
	}
	return s, nil
}

func (v *View) selectTop(p place) (*Selection, error) {
	entry, err := v.Accounts.Volume(p.volume)
	if err != nil {
		return nil, fmt.Errorf("backup %d has no volume %q; start the path with a volume's name",
			v.Backup.Number, p.volume)
	}
	opened, err := home.Open(v.records, entry.Prefix())
	if err != nil {
		return nil, err
	}
	s := &Selection{
		Backup: v.Backup, view: v, name: p.volume, state: opened.Now(), only: map[volume.ID]map[string]bool{},
	}
	top := volume.Root
	if era, numbered := volume.ParseEra(p.snapshot); numbered {
		top = era.Of(volume.Root)
	} else if p.snapshot != "" {
		top, err = s.state.Child(volume.Link{Dir: volume.Snapshots, Name: p.snapshot})
	}
	if err == nil && !top.IsZero() {
		s.top, err = s.state.Node(top)
	}
	if err == nil && s.top == nil {
		err = fmt.Errorf("backup %d has no snapshot %q of %s; try another --number",
			v.Backup.Number, p.snapshot, p.volume)
	}
	return s, err
}

// add notes the way to a path, and returns the node that is there.
func (s *Selection) add(names []string) (volume.ID, error) {
	at := s.top.ID
	for i, name := range names {
		next, err := s.state.Child(volume.Link{Dir: at, Name: name})
		if err != nil {
			return next, err
		} else if next.IsZero() {
			return next, fmt.Errorf("backup %d has no %q in the volume %s; check the path, or try another --number",
				s.Backup.Number, path.Join(names[:i+1]...), s.name)
		}
		if s.only[at] == nil {
			s.only[at] = map[string]bool{}
		}
		s.only[at][name], at = true, next
	}
	return at, nil
}

// list visits the wanted entries of a folder, each with only its wanted names there.
func (s *Selection) list(dir volume.ID, visit func(*volume.Node) error) error {
	names, narrowed := s.only[dir]
	if !narrowed {
		return s.state.List(dir, false, visit)
	}
	for name := range names {
		link := volume.Link{Dir: dir, Name: name}
		id, err := s.state.Child(link)
		if err != nil {
			return err
		}
		n, err := s.state.Named(id)
		if err != nil {
			return err
		}
		// A file keeps its other links, by which the exporter knows to join those that are wanted too.
		n.Links = slices.DeleteFunc(n.Links, func(l volume.Link) bool { return l.Dir == dir && !names[l.Name] })
		if err := visit(n); err != nil {
			return err
		}
	}
	return nil
}
