package merge

import (
	"context"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// A team is two users on three hosts: ana on desk and laptop, and ben on studio.
type team struct {
	*cfstest.Cluster
	t                    *testing.T
	server               *cfstest.Server
	desk, studio, laptop *host
}

// A host is controlled from this process, since the random runs make many thousands of requests.
type host struct {
	*cfstest.Mount
	t       *testing.T
	control *client.Control
}

func newTeam(t *testing.T) *team {
	cfstest.Need(t, "setfattr", "getfattr")
	c := cfstest.New(t)
	s := &team{Cluster: c, t: t, server: c.Serve()}
	for _, user := range []string{"ana", "ben", "cyd"} {
		s.server.Run("user", "add", user, "--out", s.key(user))
		s.server.Run("acl", "set", "main", user, "write")
	}
	s.desk, s.studio, s.laptop = s.join("ana", "desk"), s.join("ben", "studio"), s.join("ana", "laptop")
	return s
}

func (s *team) key(user string) string { return filepath.Join(s.server.Home, user+".key") }

func (s *team) join(user, name string, flags ...string) *host {
	h := &host{t: s.t}
	h.Mount = s.Mount(s.server, rig.MountOptions{Key: s.key(user), Name: name, Flags: flags})
	var err error
	h.control, _, err = client.Find(h.Dir)
	cfstest.Check(s.t, err)
	return h
}

func (s *team) hosts() []*host { return []*host{s.desk, s.studio, s.laptop} }

// visit syncs, reads everything, and goes offline again.
func (h *host) visit() {
	h.t.Helper()
	ctx := context.Background()
	_, err := control.Link(ctx, h.control, control.Reconnect)
	cfstest.Check(h.t, err)
	_, err = h.control.Sync(ctx, 5*time.Minute)
	cfstest.Check(h.t, err)
	_, err = readTree(h.Dir)
	cfstest.Check(h.t, err)
	h.conflicts("")
	_, err = control.Link(ctx, h.control, control.Disconnect)
	cfstest.Check(h.t, err)
}

// meet has the hosts visit the server in this order, and then all the others do.
func (s *team) meet(order ...*host) {
	s.t.Helper()
	for _, h := range append(order, s.hosts()...) {
		h.visit()
	}
}

// conflicts returns those in a folder, with paths that count from it.
func (h *host) conflicts(folder string) (found []api.Conflict) {
	h.t.Helper()
	all, err := control.Conflicts(context.Background(), h.control)
	cfstest.Check(h.t, err)
	if folder != "" {
		folder += "/"
	}
	for _, c := range all {
		if within, is := strings.CutPrefix(c.Path, folder); is {
			c.Path, c.Copy = within, strings.TrimPrefix(c.Copy, folder)
			found = append(found, c)
		}
	}
	return found
}

var conflictSuffix = regexp.MustCompile(`\.conflict-[a-z]+-\d{8}T\d{6}`)

// texts returns the text of each file in a folder, with "…" for the host and time in a conflict name.
func (h *host) texts(folder string) map[string]string {
	h.t.Helper()
	tree, err := readTree(h.Path(folder))
	cfstest.Check(h.t, err)
	texts := map[string]string{}
	for at, f := range tree {
		if f.Data != "" {
			texts[conflictSuffix.ReplaceAllString(at, ".conflict-…")] = strings.TrimSpace(f.Data)
		}
	}
	return texts
}
