package sets

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing/fstest"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// The tests name their sets so that the judge knows them, and their sides, by name alone.
var (
	gitFolder    = regexp.MustCompile(`^.*?\.git(\.conflict-[^/]*)?(/|$)`)
	databaseFile = regexp.MustCompile(`^.*\.db`)
	processFile  = regexp.MustCompile(`\.git.*\.lock$|/gc\.pid$|-shm$`)
)

// readTree returns all that is below a folder.
func readTree(dir string) (fstest.MapFS, error) {
	tree, top := fstest.MapFS{}, os.DirFS(dir)
	return tree, fs.WalkDir(top, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		tree[name] = &fstest.MapFile{Mode: entry.Type()}
		if !entry.IsDir() {
			tree[name].Data, err = fs.ReadFile(top, name)
		}
		return err
	})
}

// A judge checks copies of sets with their own programs.
type judge struct {
	host *host
	// passed has what each sound state holds, by its hash. Most sides never change again.
	passed map[[sha256.Size]byte][]string
}

func newJudge(h *host) *judge { return &judge{h, map[[sha256.Size]byte][]string{}} }

// holdings lists, for each set and side, the subjects of its commits or the names of its batches.
type holdings map[string][]string

func (h holdings) all() []string { return slices.Concat(slices.Collect(maps.Values(h))...) }

// check fails unless every set and side in a tree is sound.
func (j *judge) check(tree fstest.MapFS) (holdings, error) {
	sets := map[string]fstest.MapFS{}
	for name, file := range tree {
		set := strings.TrimSuffix(gitFolder.FindString(name), "/")
		if set == "" {
			set = databaseFile.FindString(name)
		}
		if processFile.MatchString(name) {
			return nil, fmt.Errorf("%s has left its host", name)
		} else if set == "" {
			continue
		}
		if sets[set] == nil {
			sets[set] = fstest.MapFS{}
		}
		sets[set][name] = file
	}
	held := holdings{}
	for set, files := range sets {
		var err error
		if held[set], err = j.checkSet(set, files); err != nil {
			return nil, fmt.Errorf("%s: %w\nit has %s", set, err, describe(set, files))
		}
	}
	return held, nil
}

func describe(set string, files fstest.MapFS) (list []string) {
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if file := files[name]; !file.Mode.IsDir() {
			list = append(list, fmt.Sprintf("%s (%d)", strings.TrimPrefix(name, set), len(file.Data)))
		}
	}
	return list
}

func (j *judge) checkSet(set string, files fstest.MapFS) ([]string, error) {
	hash := sha256.New()
	for _, name := range slices.Sorted(maps.Keys(files)) {
		_, _ = fmt.Fprintf(hash, "%q %d\n", name, len(files[name].Data))
		hash.Write(files[name].Data)
	}
	state := [sha256.Size]byte(hash.Sum(nil))
	if held, known := j.passed[state]; known {
		return held, nil
	}
	dir := filepath.Join(j.host.Home, "copy")
	defer func() { _ = os.RemoveAll(dir) }()
	if err := os.CopyFS(dir, files); err != nil {
		return nil, err
	}
	check := j.checkGit
	if !gitFolder.MatchString(set) {
		check = j.checkDatabase
	}
	held, err := check(dir, set)
	if err == nil {
		j.passed[state] = held
	}
	return held, err
}

// checkGit counts the older stashes as refs, though git keeps them in the log of one.
func (j *judge) checkGit(dir, set string) ([]string, error) {
	out, err := j.host.try(dir, fmt.Sprintf(`export GIT_DIR=%q
		git fsck --full --strict --no-dangling >&2
		stashes=$(cut -d' ' -f2 "$GIT_DIR/logs/refs/stash" 2>/dev/null) || true
		git log --format=%%s --all $stashes`, set))
	return strings.Fields(out), err
}

func (j *judge) checkDatabase(dir, set string) ([]string, error) {
	out, err := j.host.Output(j.host.Command("sqlite3", "-bail", filepath.Join(dir, set), `PRAGMA integrity_check;
		SELECT 'half of ' || batch FROM rows GROUP BY batch HAVING count(*) != max(size);
		SELECT 'holds'; SELECT DISTINCT batch FROM rows`))
	held, sound := strings.CutPrefix(out, "ok\nholds\n")
	if err == nil && !sound {
		err = fmt.Errorf("sqlite3 finds: %.500s", out)
	}
	return strings.Fields(held), err
}

// look returns what the third host finds in a folder, which must all be sound.
func (s *site) look(dir string) holdings {
	s.t.Helper()
	tree, err := readTree(s.eve.Path(dir))
	cfstest.Check(s.t, err)
	held, err := newJudge(s.eve).check(tree)
	cfstest.Check(s.t, err)
	return held
}
