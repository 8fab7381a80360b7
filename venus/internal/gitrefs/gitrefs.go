// Package gitrefs finds all that keeps commits reachable in a git folder whose refs are files. It reads no objects.
package gitrefs

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
)

const (
	packed   = "packed-refs"
	stash    = "refs/stash"
	stashLog = "logs/" + stash
)

// singles are the files outside refs/ that can name a commit which nothing else does.
var singles = []string{"HEAD", "MERGE_AUTOSTASH", "rebase-merge/autostash", "rebase-apply/autostash"}

var objectName = regexp.MustCompile(`^([0-9a-f]{40}|[0-9a-f]{64})$`)

// Holds reports whether a path in a git folder is one that Parse needs.
func Holds(at string) bool {
	if at == packed || at == stashLog {
		return true
	}
	if rest, inWorktree := strings.CutPrefix(at, "worktrees/"); inWorktree {
		_, at, _ = strings.Cut(rest, "/")
	}
	return slices.Contains(singles, at) || strings.HasPrefix(at, "refs/") && path.Ext(at) != ".lock"
}

// Refs gives an object's name for each ref. Symbolic refs are left out. The stashes
// below the top one, which git keeps only in a log, are refs/stash-1 and so on.
type Refs map[string]string

// Parse takes the texts of the files that Holds accepts, by their paths.
func Parse(files map[string]string) (Refs, error) {
	refs := Refs{}
	if err := refs.addPacked(files[packed]); err != nil {
		return nil, fmt.Errorf("%s: %w", packed, err)
	}
	for at, text := range files {
		switch value := strings.TrimSpace(text); {
		case at == packed || at == stashLog:
		case strings.HasPrefix(value, "ref:"):
			delete(refs, at)
		case objectName.MatchString(value):
			refs[at] = value
		default:
			return nil, fmt.Errorf("%s: %w", at, errMalformed)
		}
	}
	if err := refs.addStashes(files[stashLog]); err != nil {
		return nil, fmt.Errorf("%s: %w", stashLog, err)
	}
	return refs, nil
}

var errMalformed = errors.New("git would not accept it")

func (refs Refs) addPacked(text string) error {
	for line := range strings.Lines(text) {
		// The first is a header, and the second says what a tag points to.
		if line[0] == '#' || line[0] == '^' {
			continue
		}
		value, name, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		if !objectName.MatchString(value) || !strings.HasPrefix(name, "refs/") || path.Clean(name) != name {
			return errMalformed
		}
		refs[name] = value
	}
	return nil
}

func (refs Refs) addStashes(log string) error {
	entries := slices.Collect(strings.Lines(log))
	slices.Reverse(entries)
	for depth, entry := range entries {
		// An entry starts with the old value and the new.
		fields := strings.SplitN(entry, " ", 3)
		if len(fields) < 3 || !objectName.MatchString(fields[1]) {
			return errMalformed
		} else if fields[1] != refs[stash] {
			refs[fmt.Sprint(stash, "-", depth)] = fields[1]
		}
	}
	return nil
}

// Without returns the refs that others lack, or have with another value. A stash may be at any depth there.
func (refs Refs) Without(others Refs) Refs {
	isStash := func(name string) bool { return name == stash || strings.HasPrefix(name, stash+"-") }
	stashed := map[string]bool{}
	for name, value := range others {
		stashed[value] = stashed[value] || isStash(name)
	}
	left := maps.Clone(refs)
	maps.DeleteFunc(left, func(name, value string) bool { return others[name] == value || isStash(name) && stashed[value] })
	return left
}
