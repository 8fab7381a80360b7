package guides

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

const (
	subnet = "192.0.2."
	// hub is the address of the network itself, where its services are.
	hub = subnet + "254"
)

// A site is one page's machines, on a network that reaches nothing else.
type site struct {
	*cfstest.Cluster
	t    *testing.T
	host *rig.Host
	// lan is the path of the namespace that has the bridge.
	lan      string
	programs string
	hosts    string
	machines map[string]*machine
}

func newSite(t *testing.T, programs string) *site {
	need.Tools(t, "bash", "chroot", "ip", "nsenter", "fusermount3")
	c := cfstest.New(t)
	s := &site{Cluster: c, t: t, host: c.NewHost(), programs: programs, hosts: "127.0.0.1 localhost\n", machines: map[string]*machine{}}
	cmd := s.host.Command("sleep", "infinity")
	cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWNET
	holder, err := s.host.Spawn(cmd)
	cfstest.Check(t, err)
	s.lan = fmt.Sprintf("/proc/%d/ns/net", holder.Pid())
	s.onLAN("ip link add name lan up type bridge; ip address add " + hub + "/24 dev lan")
	return s
}

func (s *site) onLAN(script string) {
	_, err := s.host.Output(s.host.Command("nsenter", "--net="+s.lan, "sh", "-ec", script))
	cfstest.Check(s.t, err)
}

func (s *site) machine(name string) *machine {
	m := s.machines[name]
	if m == nil {
		s.t.Fatalf("the walk has made no machine %q", name)
	}
	return m
}

// name tells every machine the names of an address.
func (s *site) name(address string, names ...string) {
	s.hosts += fmt.Sprintln(address, strings.Join(names, " "))
	for _, m := range s.machines {
		cfstest.Check(s.t, os.WriteFile(m.path("/etc/hosts"), []byte(s.hosts), 0o644))
	}
}

// addDevice mounts one new, empty medium on some machines.
func (s *site) addDevice(point string, machines ...string) {
	medium := s.NewDir("medium")
	cfstest.Check(s.t, os.Chmod(medium, 0o777))
	for _, name := range machines {
		at := s.machine(name).path(point)
		cfstest.Check(s.t, os.MkdirAll(at, 0o755))
		cfstest.Check(s.t, unix.Mount(medium, at, "", unix.MS_BIND, ""))
	}
}

// addServices starts an empty PostgreSQL and S3, and gives the machines their credentials.
func (s *site) addServices() {
	services := s.Services()
	cfstest.Check(s.t, services.Postgres.Exec(services.Postgres.URL("postgres"), "create role caravan login createdb"))
	s.name(hub, "db", "s3")
	s.forward(":5432", services.Postgres.Addr)
	s.forward(":9000", strings.TrimPrefix(services.S3.Endpoint, "http://"))
	for _, m := range s.machines {
		_, err := m.ask("export " + strings.Join(services.Env(), " ") + " AWS_ENDPOINT_URL_S3=http://s3:9000 PGHOST=db PGUSER=caravan")
		cfstest.Check(s.t, err)
	}
}

// forward leads a port of the hub to a service on the test's own loopback.
func (s *site) forward(port, service string) {
	lan, err := os.Open(s.lan)
	cfstest.Check(s.t, err)
	var l net.Listener
	listening := make(chan error)
	go func() {
		// The thread ends with this goroutine, so nothing else runs in that network.
		runtime.LockOSThread()
		err := unix.Setns(int(lan.Fd()), unix.CLONE_NEWNET)
		if err == nil {
			l, err = net.Listen("tcp4", hub+port)
		}
		listening <- err
	}()
	cfstest.Check(s.t, cmp.Or(<-listening, lan.Close()))
	s.t.Cleanup(func() { _ = l.Close() })
	go func() {
		for {
			near, err := l.Accept()
			if err != nil {
				return
			}
			if far, err := net.Dial("tcp", service); err != nil {
				_ = near.Close()
			} else {
				go pour(near, far)
				go pour(far, near)
			}
		}
	}()
}

func pour(to, from net.Conn) {
	_, _ = io.Copy(to, from)
	_ = to.Close()
}

// buildPrograms returns a folder with cfs and mkindex.
func buildPrograms(t *testing.T) string {
	need.Root(t)
	c := cfstest.New(t)
	host, dir := c.NewHost(), c.NewDir("programs")
	cfstest.Check(t, os.Link(cfstest.Binary(t), filepath.Join(dir, "cfs")))
	build := host.Command("go", "build", "-buildvcs=false", "-ldflags=-w", "-o", dir, "./cmd/mkindex")
	build.Dir, build.Env = top, nil
	_, err := host.Output(build)
	cfstest.Check(t, err)
	return dir
}
