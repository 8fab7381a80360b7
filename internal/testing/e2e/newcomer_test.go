package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestTabOffersWhatFits(t *testing.T) {
	o := newOffice(t, nil)
	host := o.NewHost()
	_, err := host.Cfs("login", o.server.Addr, "--key", o.server.Key)
	check(t, err)
	// The last word tells the shell to add any file (:0), none (:4) or folders (:16).
	for typed, want := range map[string]string{
		"repair f --keep":    "mine theirs both current other :4",
		"acl set":            "main :4",
		"acl set main":       "admin :4",
		"acl set main admin": "list read write admin none :4",
		"mount":              o.server.Addr + " :4",
		"mount office":       ":16",
		"mount --key":        ":0",
		"hoard add a b":      ":0",
		"sync --timeout":     ":4",
		"version":            ":4",
	} {
		said, err := host.Cfs(append(strings.Fields("__complete "+typed), "")...)
		check(t, err)
		wantEqual(t, "the offers after "+typed, strings.Join(strings.Fields(said), " "), want)
	}
}

func TestNewcomersMistakesAreNamedAndWriteNothing(t *testing.T) {
	host := newOffice(t, nil).NewHost()
	projects := filepath.Join(host.Home, "projects")
	check(t, os.MkdirAll(filepath.Join(projects, "thesis"), 0o755))
	for typed, want := range map[string]string{
		"serve --listen 127.0.0.1:0 --data projects":                       "--import FOLDER brings files in",
		"serve --listen 127.0.0.1:0 --data projects/new --import projekts": "name an existing folder",
		"mount ./projects/work 127.0.0.1":                                  "the server comes first",
		"help hoard ad":                                                    `did you mean "add"`,
	} {
		_, err := host.Cfs(strings.Fields(typed)...)
		wantText(t, cfstest.Failure(t, err).Stderr, want)
	}
	left, err := os.ReadDir(projects)
	check(t, err)
	wantEqual(t, "the number of names in the folder", len(left), 1)
}
