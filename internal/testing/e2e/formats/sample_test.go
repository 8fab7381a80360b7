package formats

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

var newSamples = flag.String("new-samples", "", "first write today's samples into testdata/`NAME`")

// A sample is a folder of stored things, with notes of what they must be found to hold.
type sample struct {
	*cfstest.Cluster
	t   *testing.T
	dir string
	// user runs commands in that folder.
	user *rig.Host
}

func newSample(t *testing.T) sample {
	cfstest.Need(t, "tar", "getfattr", "setfattr")
	c := cfstest.New(t)
	return sample{c, t, c.NewDir("sample"), c.NewHost()}
}

// hold runs open on this test's sample from each release. Write makes a new one, and must leave nothing running on it.
func hold(t *testing.T, name string, write, open func(sample)) {
	t.Parallel()
	testdata, err := filepath.Abs("testdata")
	cfstest.Check(t, err)
	if *newSamples != "" {
		s := newSample(t)
		write(s)
		// A log makes its reserve of filler again.
		s.shell(`mkdir -p "${1%/*}"; set -C; tar -c --exclude=reserve --sparse --sort=name --owner=0 --group=0 . | gzip -9n >"$1"`, filepath.Join(testdata, *newSamples, name+".tar.gz"))
	}
	archives, _ := filepath.Glob(filepath.Join(testdata, "*", name+".tar.gz"))
	if len(archives) == 0 {
		t.Fatal("there is no sample called", name)
	}
	for _, archive := range archives {
		t.Run(filepath.Base(filepath.Dir(archive)), func(t *testing.T) {
			s := newSample(t)
			s.shell(`tar -xzf "$1" --no-same-owner`, archive)
			open(s)
		})
	}
}

func (s sample) path(name string) string { return filepath.Join(s.dir, name) }

func (s sample) run(program string, args ...string) string {
	s.t.Helper()
	cmd := s.user.Command(program, args...)
	cmd.Dir = s.dir
	out, err := s.user.Output(cmd)
	cfstest.Check(s.t, err)
	return out
}

func (s sample) shell(script string, args ...string) string {
	s.t.Helper()
	return s.run("sh", append([]string{"-ec", script, "sh"}, args...)...)
}

// keep copies a file or folder into the sample.
func (s sample) keep(path, name string) { s.t.Helper(); s.run("cp", "-a", path, name) }

func (s sample) note(name, text string) {
	s.t.Helper()
	cfstest.Check(s.t, os.WriteFile(s.path(name), []byte(text), 0o644))
}

func (s sample) noted(name string) string {
	s.t.Helper()
	text, err := os.ReadFile(s.path(name))
	cfstest.Check(s.t, err)
	return string(text)
}

// listing has all that a program can learn of a tree, but for the owners, which follow who runs the test.
func (s sample) listing(dir string) string {
	s.t.Helper()
	return s.shell(`cd "$1"; export LC_ALL=C
		find . -mindepth 1 \( -type d -printf '%p/ %m\n' -o -printf '%p %y %m %n %s %T@ %l\n' \) | sort
		find . -type f -print0 | sort -z | xargs -0r sha256sum
		find . -type f -print0 | sort -z | xargs -0r getfattr -d`, dir)
}

func (s sample) noteTree(name, dir string) { s.t.Helper(); s.note(name, s.listing(dir)) }

func (s sample) wantTree(name, dir string) {
	s.t.Helper()
	if got, want := s.listing(dir), s.noted(name); got != want || want == "" {
		s.t.Errorf("%s is\n%s\nand was\n%s", name, got, want)
	}
}

func (s sample) wantWords(text string, words ...string) {
	s.t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			s.t.Errorf("%q is missing from:\n%s", word, text)
		}
	}
}

// serve starts a server on a data folder in the sample.
func (s sample) serve(data, key string, flags ...string) *cfstest.Server {
	s.t.Helper()
	server := s.NewServer()
	server.Data, server.Key = s.path(data), s.path(key)
	server.Start(flags...)
	return server
}

// furnish makes every kind of node that an ordinary user can.
const furnish = `
	mkdir -p src/deep empty
	echo hello >src/note; : >src/nothing; echo 'a name in bytes' >"$(printf 'src/caf\351 \t')"
	yes figures | head -c 600000 >src/deep/figures
	echo start >holes; truncate -s 3M holes; echo end >>holes
	printf '#!/bin/sh\n' >tool; chmod 755 tool; ln tool src/tool
	ln -s src/note link; mkfifo pipe
	setfattr -n user.colour -v blue src/note
	touch -d '1969-07-20 20:17:40.5 UTC' src/nothing`
