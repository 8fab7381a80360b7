// Package trees finds or fetches two versions of Debian's Linux source.
package trees

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const (
	debianPackage = "linux-source-6.1"
	prefix        = "linux-"
	// The targets were set with these versions.
	preferredCurrent = "6.1.195"
	preferredStale   = "6.1.187"
)

// A Pair is the folder of the tree to serve, and that of an older version.
type Pair struct{ Current, Stale string }

var folderName = regexp.MustCompile(`^` + prefix + `(\d+\.\d+\.\d+)$`)

// Find picks two of the folders in dir that are named like linux-6.1.195.
func Find(dir string) (Pair, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return Pair{}, err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return Pair{}, err
	}
	var versions []string
	for _, entry := range entries {
		if match := folderName.FindStringSubmatch(entry.Name()); match != nil {
			versions = append(versions, match[1])
		}
	}
	current, stale, ok := choose(versions)
	if !ok {
		return Pair{}, fmt.Errorf("%s: need two folders named like %s and %s", dir, prefix+preferredCurrent, prefix+preferredStale)
	}
	return Pair{filepath.Join(dir, prefix+current), filepath.Join(dir, prefix+stale)}, nil
}

// choose takes the preferred versions, or else the two newest.
func choose(versions []string) (current, stale string, ok bool) {
	if slices.Contains(versions, preferredCurrent) && slices.Contains(versions, preferredStale) {
		return preferredCurrent, preferredStale, true
	}
	if len(versions) < 2 {
		return "", "", false
	}
	slices.SortFunc(versions, func(a, b string) int {
		return slices.CompareFunc(strings.Split(b, "."), strings.Split(a, "."), func(x, y string) int {
			return cmp.Or(len(x)-len(y), strings.Compare(x, y))
		})
	})
	return versions[0], versions[1], true
}

// Fetch is Find, but first unpacks the trees into dir with apt if they are not there.
func Fetch(ctx context.Context, dir string, progress func(string)) (Pair, error) {
	if pair, err := Find(dir); err == nil {
		return pair, nil
	}
	offered, err := offeredVersions(ctx)
	if err != nil {
		return Pair{}, err
	}
	current, stale, ok := choose(slices.Collect(maps.Keys(offered)))
	if !ok {
		return Pair{}, fmt.Errorf("apt offers fewer than two versions of %s; run apt-get update, or use --trees DIR", debianPackage)
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return Pair{}, err
	}
	for _, version := range []string{current, stale} {
		progress("Fetching Linux " + version)
		if err := unpack(ctx, offered[version], filepath.Join(dir, prefix+version)); err != nil {
			return Pair{}, err
		}
	}
	return Find(dir)
}

var madisonLine = regexp.MustCompile(`\| *((\d+\.\d+\.\d+)-\S+) *\|.*Packages`)

// offeredVersions maps each version of Linux to that of its package.
func offeredVersions(ctx context.Context) (map[string]string, error) {
	listing, err := exec.CommandContext(ctx, "apt-cache", "madison", debianPackage).Output()
	if err != nil {
		return nil, fmt.Errorf("apt-cache: %w; without apt, use --trees DIR", err)
	}
	offered := map[string]string{}
	for _, match := range madisonLine.FindAllStringSubmatch(string(listing), -1) {
		offered[match[2]] = cmp.Or(offered[match[2]], match[1])
	}
	return offered, nil
}

// unpack gives the tree its name only once it is whole.
func unpack(ctx context.Context, packageVersion, tree string) error {
	if _, err := os.Stat(tree); err == nil {
		return nil
	}
	scratch, err := os.MkdirTemp(filepath.Dir(tree), "fetching-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(scratch) }()
	const script = `apt-get download -qq "$1=$2"; dpkg-deb -x ./*.deb .; tar --no-same-owner -xf "usr/src/$1.tar.xz"`
	cmd := exec.CommandContext(ctx, "sh", "-ec", script, "fetch", debianPackage, packageVersion)
	cmd.Dir = scratch
	if output, err := cmd.CombinedOutput(); err != nil {
		return cmp.Or(ctx.Err(), fmt.Errorf("fetching %s %s: %w: %s", debianPackage, packageVersion, err, output))
	}
	return os.Rename(filepath.Join(scratch, debianPackage), tree)
}
