package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

// The guest is an ordinary user, whom fusermount3 can find by name.
const guest = 65534

// asGuest runs a script in the mount as the guest, and returns all that it printed.
func asGuest(t *testing.T, m *cfstest.Mount, script string) string {
	t.Helper()
	cmd := m.Command("sh", "-c", `exec 2>&1; cd "$0" || exit 0; `+script+"; true", m.Dir)
	cmd.Env = append(cmd.Env, "LC_ALL=C")
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: guest, Gid: guest}
	said, err := m.Output(cmd)
	check(t, err)
	return strings.TrimSpace(said)
}

func newSharedOffice(t *testing.T, imported files) *office {
	t.Helper()
	need.Root(t)
	o := newOffice(t, imported)
	check(t, os.Chmod(o.Dir(), 0o755))
	return o
}

func TestOtherUsersAreKeptOutUnlessAllowed(t *testing.T) {
	o := newSharedOffice(t, files{"f": "text"})
	wantText(t, asGuest(t, o.mount(), "cat f"), "can't cd")
	wantEqual(t, "what an allowed user reads", asGuest(t, o.mount("--allow-other"), "cat f"), "text")
}

func TestPermissionsAreChecked(t *testing.T) {
	o := newSharedOffice(t, nil)
	a, b := o.mount(), o.mount("--allow-other")
	a.Shell(`echo x > secret; chmod 600 secret; echo x > public; mkdir -m 700 closed; touch closed/f
		mkdir -m 1777 sticky; touch sticky/roots; chmod 666 sticky/roots; mkdir -m 777 open; touch open/roots`)
	settle(t, a, b)
	for script, want := range map[string]string{
		"cat secret": "Permission denied", "echo y >> public": "Permission denied", "touch new": "Permission denied",
		"ls closed": "Permission denied", "cat closed/f": "Permission denied", "rm -f public": "Permission denied",
		"chmod 666 public": "not permitted", "touch -d 2001-01-01 sticky/roots": "not permitted",
		"rm -f sticky/roots": "not permitted", "mv sticky/roots sticky/taken": "not permitted",
		"touch open/own; chown 0 open/own":                       "not permitted",
		"rm -f open/roots && echo removed":                       "removed",
		"touch sticky/own && rm sticky/own && echo removed":      "removed",
		"umask 027; touch open/new; stat -c '%u %g %a' open/new": "65534 65534 640",
	} {
		if said := asGuest(t, b, script); !strings.HasSuffix(said, want) {
			t.Errorf("%s said %q, want %q", script, said, want)
		}
	}
	a.Shell("chmod 600 public")
	settle(t, a, b)
	wantText(t, asGuest(t, b, "cat public"), "Permission denied")
	wantEqual(t, "the owner on another host", stat(t, a.Path("open/new")).Uid, guest)
}

func TestSetIDBitsFollowTheirRules(t *testing.T) {
	o := newSharedOffice(t, nil)
	a, b := o.mount("--allow-other"), o.mount("--allow-other", "--privileged")
	a.Shell(`for f in written truncated emptied allocated given byroot; do echo x > $f; chmod 6777 $f; done
		mkdir team; chgrp 4242 team; chmod 2777 team; cp "$(command -v id)" id; chmod 4755 id
		chown 1 given; echo y >> byroot`)
	said := asGuest(t, a, `umask 022; echo y >> written; truncate -s 1 truncated; : > emptied; fallocate -l 9 allocated
		mkdir team/dir; touch team/file; chmod 2755 team/file; chown : team/dir`)
	wantEqual(t, "what the guest's commands said", said, "")
	settle(t, a, b)
	for _, m := range []*cfstest.Mount{a, b} {
		wantEqual(t, "the modes on "+m.Name, m.Shell("stat -c %n:%a written truncated emptied allocated given byroot | xargs"),
			"written:777 truncated:777 emptied:777 allocated:777 given:777 byroot:6777\n")
		wantEqual(t, "the groups on "+m.Name, m.Shell("stat -c %g:%a team/dir team/file | xargs"), "4242:2755 4242:755\n")
	}
	wantEqual(t, "the user of a set-uid program", asGuest(t, a, "./id -u"), "65534")
	wantEqual(t, "its user where root opted in", asGuest(t, b, "./id -u"), "0")
}

// A guestMachine runs scripts as the guest in a mount namespace of their own,
// so that its devices and programs can differ from the machine's.
type guestMachine struct {
	*rig.Host
	server string
}

// usableFUSE gives a guestMachine the /dev/fuse of a desktop.
const usableFUSE = "mknod -m 666 private/fuse c 10 229; mount --bind private/fuse /dev/fuse"

func newGuestMachine(o *office) guestMachine {
	o.t.Helper()
	cfstest.Need(o.t, "unshare", "setpriv", "findmnt", "fusermount3")
	host := o.NewHost()
	_, err := host.Output(host.Command("sh", "-ec", `cp "$0" cfs; cp "$1" key; mkdir mnt private; chown -R 65534:65534 .`, cfstest.Binary(o.t), o.server.Key))
	check(o.t, err)
	return guestMachine{host, o.server.Addr}
}

// run runs setup as root, and then script as the guest with the server in $server.
func (g guestMachine) run(setup, script string) (string, error) {
	// The namespace's copies of other tests' mounts would keep their daemons running.
	const isolate = `findmnt -rn -t fuse.caravanfs -o TARGET | while read -r point; do umount -lc "$point" 2> /dev/null || true; done
		mount -t tmpfs tmpfs private
		`
	const become = `
		server=$1 exec setpriv --reuid 65534 --regid 65534 --clear-groups sh -ec "$0"`
	// A process namespace of its own ends any daemon with the script.
	return g.Output(g.Command("unshare", "--mount", "--propagation", "private", "--pid", "--kill-child", "--mount-proc",
		"sh", "-ec", isolate+setup+become, script, g.server))
}

func TestOrdinaryUserMountsAndOwnsWhatTheMountShows(t *testing.T) {
	o := newSharedOffice(t, files{"dir/roots": "text\n"})
	said, err := newGuestMachine(o).run(usableFUSE, `./cfs mount $server mnt --key key
		stat -c %u:%g mnt mnt/dir/roots; echo more >> mnt/dir/roots; echo own > mnt/own; cp -a mnt/dir mnt/copy
		findmnt -no VFS-OPTIONS mnt; ./cfs sync; ./cfs unmount mnt; test -z "$(ls mnt)"`)
	check(t, err)
	wantText(t, said, "65534:65534\n65534:65534\n", "nosuid,nodev", "Nothing is pending")
	m := o.mount()
	files{"dir/roots": "text\nmore\n", "copy/roots": "text\nmore\n", "own": "own\n"}.wantIn(t, m.Dir)
	wantEqual(t, "the owners as stored", m.Shell("stat -c %u dir/roots own | xargs"), "0 65534\n")
}

func TestOrdinaryUserRecoversAMountPointLeftDead(t *testing.T) {
	said, err := newGuestMachine(newSharedOffice(t, nil)).run(usableFUSE, `./cfs mount $server mnt --key key --foreground & daemon=$!
		until ./cfs disconnect --mount mnt > /dev/null 2>&1; do kill -0 $daemon; sleep 0.1; done
		mkdir mnt/kept; kill -9 $daemon; wait $daemon || true
		./cfs mount $server mnt --key key; ls mnt; ./cfs unmount mnt`)
	check(t, err)
	wantText(t, said, "kept\n", "Unmounted")
}

func TestMachineThatCannotMountSaysWhatItLacks(t *testing.T) {
	machine := newGuestMachine(newSharedOffice(t, nil))
	for _, c := range []struct{ setup, flags, want string }{
		{"mknod -m 666 private/null c 1 3; mount --bind private /dev", "", "/dev/fuse is missing"},
		{"mknod -m 600 private/fuse c 10 229; mount --bind private/fuse /dev/fuse", "", "/dev/fuse: this user may not open it"},
		{usableFUSE + `; touch private/none; mount --bind private/none "$(command -v fusermount3)"`, "", "install the package fuse3"},
		{usableFUSE + "; touch private/none; mount --bind private/none /etc/fuse.conf", "--allow-other", "user_allow_other"},
		{usableFUSE, "--privileged", "only root"},
		{usableFUSE + "; chown 0 mnt", "", "may write to"},
	} {
		_, err := machine.run(c.setup, "./cfs mount $server mnt --key key "+c.flags)
		wantRefusal(t, err, 1, c.want)
	}
}
