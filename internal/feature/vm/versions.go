package vm

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A version is known by its folder's name, so that choosing one takes only a
// listing. Hosts that cannot see each other may use one number twice.
type version struct {
	name   string
	number int
	// aside says that its host did not hold the checkout, so it is never current.
	aside bool
}

const asideSuffix = "-aside"

var versionName = regexp.MustCompile(`^([1-9][0-9]{0,8})-[0-9a-f]{6}(` + asideSuffix + `)?$`)

func parseVersion(name string) (version, bool) {
	match := versionName.FindStringSubmatch(name)
	if match == nil {
		return version{}, false
	}
	number, _ := strconv.Atoi(match[1])
	return version{name, number, match[2] != ""}, true
}

func (n version) dir() string { return path.Join(versionsDir, n.name) }

func (n version) file(name string) string { return path.Join(n.dir(), name) }

// versions are in order.
type versions []version

func (v *VM) versions() (all versions, err error) {
	names, err := v.files.names(versionsDir)
	for _, name := range names {
		if n, ok := parseVersion(name); ok {
			all = append(all, n)
		}
	}
	slices.SortFunc(all, func(a, b version) int { return cmp.Or(cmp.Compare(a.number, b.number), cmp.Compare(a.name, b.name)) })
	return all, err
}

// current is the one that a resume takes.
func (all versions) current() (version, error) {
	for _, n := range slices.Backward(all) {
		if !n.aside {
			return n, nil
		}
	}
	return version{}, errors.New("it has no current version; " + tryAnother)
}

func (all versions) fresh(aside bool) version {
	n := version{number: 1, aside: aside}
	if len(all) > 0 {
		n.number += all[len(all)-1].number
	}
	if n.name = fmt.Sprintf("%d-%s", n.number, randomHex(3)); aside {
		n.name += asideSuffix
	}
	return n
}

// label is what users call a version: its number, unless that is ambiguous.
func (all versions) label(name string) string {
	n, ok := parseVersion(name)
	if ok && !slices.ContainsFunc(all, func(other version) bool { return other.number == n.number && other != n }) {
		return strconv.Itoa(n.number)
	}
	return strings.TrimSuffix(name, asideSuffix)
}

func (all versions) find(label string) (version, error) {
	var names []string
	var found version
	for _, n := range all {
		if short := strings.TrimSuffix(n.name, asideSuffix); label == n.name || label == short || label == strconv.Itoa(n.number) {
			found, names = n, append(names, short)
		}
	}
	switch len(names) {
	case 0:
		return found, fmt.Errorf("it has no version %q; cfs vm history lists them", label)
	case 1:
		return found, nil
	}
	return found, fmt.Errorf("several hosts made a version %s; name %s", label, strings.Join(names, " or "))
}

// current returns the current version, and all of them.
func (v *VM) current() (versions, version, manifest, error) {
	all, err := v.versions()
	if err != nil {
		return nil, version{}, manifest{}, err
	}
	n, err := all.current()
	if err != nil {
		return nil, n, manifest{}, err
	}
	m, err := v.readManifest(n.file(manifestFile))
	return all, n, m, err
}
