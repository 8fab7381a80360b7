package judge

import (
	"fmt"
	"path"
	"slices"
)

// listsWhatGaveWay is the first half of clause 4. It goes by the tree, and by
// steps that no host can have settled since.
func (t *trial) listsWhatGaveWay() error {
	for _, at := range t.paths {
		settles := func(s *step) bool {
			chosen := slices.ContainsFunc(slices.Concat(s.made, s.gave), func(n naming) bool { return path.Base(n.path) == path.Base(at) })
			return chosen || s.inConflict && (s.repair || t.touches(s, at) && len(s.namings) > 0)
		}
		if isCopy(at) && !listedAt(t.Sight, at) && !t.some(settles) {
			return fmt.Errorf("%s is listed in no conflict", at)
		}
	}
	if len(t.Conflicts) > 0 || !t.known.exact() {
		return nil
	}
	for _, s := range t.surely {
		if s.repair || t.attended(s) {
			continue
		}
		for _, gaveWay := range []func(*step) bool{t.editGaveWay, t.deletionGaveWay, t.moveGaveWay, t.attributeGaveWay} {
			if gaveWay(s) {
				return fmt.Errorf("host %d's %v gave way, and no conflict is listed", s.host, s)
			}
		}
	}
	return nil
}

// attended reports whether a host may have seen a conflict over s, and settled it.
func (t *trial) attended(s *step) bool {
	return t.some(func(later *step) bool {
		return later.inConflict && later.maySee(s) && (later.repair || len(later.took) > 0)
	})
}

// rival reports whether a step that was made apart from s, and has not been attended to, matches.
func (t *trial) rival(s *step, matches func(*step) bool) bool {
	return t.some(func(other *step) bool {
		return apart(s, other) && !other.repair && matches(other) && !t.attended(other)
	})
}

// editGaveWay reports whether a file has become two, or its name shows another host's save.
func (t *trial) editGaveWay(s *step) bool {
	if s.replaced == "" || !t.unique(s.wrote) || !t.anyPresent(t.from(s.wrote)) {
		return false
	}
	at := s.call.Path
	return t.rival(s, func(other *step) bool {
		if other.replaced == s.replaced {
			return t.anyPresent(t.from(other.wrote)) && !t.some(t.splits(s.replaced))
		}
		return len(s.names) == 1 && t.present[s.wrote] && !t.followed(s, at) && t.savedOver(other, at, s.replaced)
	})
}

// savedOver reports whether a step put another file under a name that some content had, and that is still there.
func (t *trial) savedOver(s *step, at, data string) bool {
	return s.succeeds == data && !t.adrift(at) && t.Tree[at] != nil && slices.ContainsFunc(slices.Concat(s.made, s.gave), func(n naming) bool {
		// If another step has given the file that name too, the name may stand for that one.
		again := func(other *step) bool { return other != s && slices.Contains(other.gave, n) }
		return n.path == at && n.data == t.Tree[at].Data && !t.related(n.data, data) && t.unique(n.data) && !t.some(again)
	})
}

// followed reports whether a host that had seen s has given or taken a name since.
func (t *trial) followed(s *step, at string) bool {
	return t.some(func(later *step) bool { return later.maySee(s) && len(later.namings) > 0 && t.touches(later, at) })
}

// deletionGaveWay reports whether a deleted file or folder is there after all.
func (t *trial) deletionGaveWay(s *step) bool {
	at := s.call.Path
	if s.call.Verb == Rmdir {
		remade := func(other *step) bool {
			return !s.saw(other) && slices.ContainsFunc(slices.Concat(other.made, other.gave), func(n naming) bool { return n.folder && t.sameName(n.path, at) })
		}
		return t.Tree.isFolder(at) && !t.adrift(at) && !t.some(remade) && !t.madeUnseen(s, at)
	} else if s.call.Verb != Unlink || len(s.dropped) == 0 || !t.unique(s.dropped[0]) || t.followed(s, at) {
		return false
	}
	data := s.dropped[0]
	if t.some(func(other *step) bool { return other.repair && mayBeApart(s, other) && other.gaveUp(data) }) {
		// That repair has deleted the same version, and put another in its place.
		return false
	}
	// Hosts that each move a file to one name, as for a backup copy, have not seen each other's name.
	savedOver := func(other *step) bool {
		ownName := func(move *step) bool {
			return move.host == other.host && other.saw(move) && !s.maySee(move) && slices.Contains(move.gave, s.took[0])
		}
		return t.savedOver(other, at, data) && !t.some(ownName)
	}
	linksIt := func(other *step) bool {
		return (other.call.Verb == Link || other.linked && other.host != s.host) && t.sameFile(s, other) && !s.saw(other)
	}
	if t.some(linksIt) {
		// A link, new or moved, keeps the file by a name of its own, which its host is free to move to this one.
		return t.rival(s, savedOver)
	}
	return t.rival(s, func(other *step) bool {
		stays := t.Tree[at] != nil && !t.adrift(at) && t.related(t.Tree[at].Data, data)
		moved := other.call.Verb == Rename && !other.linked && other.call.Path == at && len(other.gave) > 0 && t.related(other.gave[0].data, data) && t.stands(other.gave[0])
		return stays && t.sameFile(s, other) || moved || savedOver(other)
	})
}

// madeUnseen reports whether a folder may have been made and removed again before anyone else saw it.
func (t *trial) madeUnseen(s *step, at string) bool {
	return t.some(func(other *step) bool {
		return other.host == s.host && other.call.Verb == Mkdir && other.call.Path == at && !t.before.has(other.number)
	})
}

// moveGaveWay reports whether a folder is not where it was moved to, or a file is in two places.
func (t *trial) moveGaveWay(s *step) bool {
	if s.call.Verb != Rename || len(s.gave) == 0 || t.followed(s, s.call.To) {
		return false
	}
	n := s.gave[0]
	if n.folder {
		return !t.stands(n) && !t.removed(s, n)
	}
	return t.unique(n.data) && t.standsByMoveAlone(s) && t.rival(s, func(other *step) bool {
		sameStart := other.call.Verb == Rename && other.call.Path == s.call.Path
		return sameStart && len(other.gave) > 0 && other.gave[0].data == n.data &&
			!t.sameName(other.call.To, n.path) && t.standsByMoveAlone(other) && !t.followed(other, other.call.To)
	})
}

// standsByMoveAlone reports whether a file has the name to which a step moved its only one, and no link explains that.
// Done in turn, a rename onto another link to the same file succeeds and changes nothing, so a further move is no clash.
func (t *trial) standsByMoveAlone(move *step) bool {
	n := move.gave[0]
	same := func(other naming) bool { return t.sameName(other.path, n.path) && t.related(other.data, n.data) }
	links := func(s *step) bool {
		return (s.call.Verb == Link || s.linked) && mayBeApart(s, move) && slices.ContainsFunc(s.gave, same)
	}
	return !move.linked && t.stands(n) && !t.some(links)
}

// attributeGaveWay reports whether a file lacks the value that a host last gave one of its attributes.
func (t *trial) attributeGaveWay(s *step) bool {
	if s.call.Verb != Setxattr || s.call.Data == "" {
		return false
	}
	at := t.onlyFile(s.subject)
	setAgain := func(later *step) bool {
		return later.maySee(s) && later.call.Verb == Setxattr && later.call.To == s.call.To && t.sameFile(s, later)
	}
	return at != "" && t.Tree[at].Xattrs[s.call.To] != s.call.Data && !t.some(setAgain)
}
