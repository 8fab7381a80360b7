package lab

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// A Mesh is a server and mounts that share their caches, each with a link to every other.
type Mesh struct {
	Name string
	Tree Input
	// Nodes counts the mounts, nearest first, and the server, which is the last.
	Nodes int
	// Between is the link from one node to another.
	Between func(from, to int) testbed.Shape
	// Holds says whether a mount has a file of the tree.
	Holds func(node int, file string) bool
	// Access is the reader's own link, and Beyond the rest of its way to a node.
	Access testbed.Shape
	Beyond func(node int) testbed.Shape
}

// Reader is a mount that knows all the mesh's nodes, and has measured them.
func (m Mesh) Reader() System {
	return System{Name: CaravanFS.Name, attach: func(s *Session) error {
		addresses, err := m.start(s.Lab)
		if err != nil {
			return err
		}
		if err := m.mountReader(s, m.Nodes-1); err != nil {
			return err
		}
		args := []string{"lka"}
		for node, address := range addresses {
			link, err := m.wayTo(s, node, address)
			if err != nil {
				return err
			}
			args = append(args, "+peer://"+link.Addr())
		}
		if _, err := s.mount.Run(args...); err != nil {
			return err
		}
		return awaitMeasured(s.mount)
	}}
}

// Oracle is a mount that knows where the files of a folder are. It reads them
// all from the nearest node that has any, which no real layout can beat.
func (m Mesh) Oracle(folder string) System {
	return System{Name: "oracle", attach: func(s *Session) error {
		files, err := filesIn(s.Source, folder)
		if err != nil {
			return err
		}
		node := 0
		for node < m.Nodes-1 && !slices.ContainsFunc(files, func(file string) bool { return m.Holds(node, file) }) {
			node++
		}
		return m.mountReader(s, node)
	}}
}

// mountReader mounts the server as if it stood at a node.
func (m Mesh) mountReader(s *Session, node int) (err error) {
	if s.server, err = s.Lab.serverOf(Input{}, m.Tree); err != nil {
		return err
	}
	s.setup.Shape = m.Access
	if err := s.connect(s.server.Addr); err != nil {
		return err
	}
	link, err := m.wayTo(s, node, s.server.Addr)
	if err == nil {
		s.mount, err = s.mountCaravanFS(link)
	}
	return err
}

func (m Mesh) wayTo(s *Session, node int, address string) (*testbed.Link, error) {
	if shape := m.Beyond(node); shape != (testbed.Shape{}) {
		beyond, err := s.Lab.Cluster.Link(address, shape)
		if err != nil {
			return nil, err
		}
		s.closeAtEnd(beyond)
		address = beyond.Addr()
	}
	link, err := s.Lab.Cluster.Branch(s.link, address)
	if err == nil {
		s.closeAtEnd(link)
	}
	return link, err
}

// start returns the mounts' addresses. Relaying leaves their caches as they are, so they serve many runs.
func (m Mesh) start(l *Lab) ([]string, error) {
	return once(l, "mesh "+m.Name, func() ([]string, error) {
		server, err := l.serverOf(Input{}, m.Tree)
		if err != nil {
			return nil, err
		}
		source, err := l.Path(m.Tree)
		if err != nil {
			return nil, err
		}
		files, err := filesIn(source, "*")
		if err != nil {
			return nil, err
		}
		l.Progress("Starting " + m.Name)
		mounts, addresses := make([]*rig.Mount, m.Nodes-1), make([]string, m.Nodes-1)
		for node := range mounts {
			if mounts[node], addresses[node], err = m.startNode(l, server, node, files); err != nil {
				return nil, err
			}
		}
		var meetings errgroup.Group
		for node, mount := range mounts {
			meetings.Go(func() error { return m.introduce(l, node, mount, addresses) })
		}
		return addresses, meetings.Wait()
	})
}

func (m Mesh) startNode(l *Lab, server *rig.Server, node int, files []string) (mount *rig.Mount, address string, err error) {
	if mount, err = l.Cluster.Mount(server, rig.MountOptions{}); err != nil {
		return nil, "", err
	}
	// Reading ahead would bring more than the node's own files, so it reads all and drops the others.
	unwanted := slices.DeleteFunc(slices.Clone(files), func(file string) bool { return m.Holds(node, file) })
	if len(unwanted) < len(files) {
		_, err = mount.Output(shell(mount.Host, mount.Dir, "cat */* >/dev/null"))
		if err == nil && len(unwanted) > 0 {
			_, err = mount.Run(append([]string{"flushobject"}, unwanted...)...)
		}
	}
	if err != nil {
		return nil, "", err
	}
	link, err := l.Cluster.Link(server.Addr, m.Between(node, m.Nodes-1))
	if err != nil {
		return nil, "", err
	}
	// An address from the server would lead past the links.
	mount.Target, mount.Flags = link.Addr(), []string{"--share", "127.0.0.1:0", "--advertise", "none"}
	if err := mount.Restart(); err != nil {
		return nil, "", err
	}
	report, err := mount.Peers()
	return mount, report.Sharing, err
}

func (m Mesh) introduce(l *Lab, node int, mount *rig.Mount, addresses []string) error {
	args := []string{"lka"}
	for other, address := range addresses {
		if other != node {
			link, err := l.Cluster.Link(address, m.Between(node, other))
			if err != nil {
				return err
			}
			args = append(args, "+peer://"+link.Addr())
		}
	}
	if _, err := mount.Run(args...); err != nil {
		return err
	}
	return awaitMeasured(mount)
}

func awaitMeasured(mount *rig.Mount) (failure error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	if err := rig.Await(ctx, "the peers of "+mount.Name+" to be measured", func() bool {
		time.Sleep(time.Second / 2)
		var report peer.Report
		report, failure = mount.Peers()
		return !slices.ContainsFunc(report.Peers, func(p peer.Stats) bool { return p.Rate == 0 })
	}); err != nil {
		return err
	}
	return failure
}

func filesIn(root, folder string) ([]string, error) {
	files, err := filepath.Glob(filepath.Join(root, folder, "*"))
	for i := range files {
		files[i] = files[i][len(root)+1:]
	}
	return files, err
}

// SmallAndLarge is a tree of random bytes: files of 4 KiB in small/, and one of the same total size in large/.
func SmallAndLarge(size int) Input {
	return Input{fmt.Sprintf("%d bytes in small files and in a large one", size), func(_ *Lab, host *rig.Host) (string, error) {
		root, noise := filepath.Join(host.Home, "made"), rand.NewChaCha8([32]byte{})
		for folder, each := range map[string]int{"small": 4 << 10, "large": size} {
			err, data := os.MkdirAll(filepath.Join(root, folder), 0o755), make([]byte, each)
			for i := 0; i < size/each && err == nil; i++ {
				_, _ = noise.Read(data)
				err = os.WriteFile(filepath.Join(root, folder, fmt.Sprintf("%05d", i)), data, 0o644)
			}
			if err != nil {
				return "", err
			}
		}
		return root, nil
	}}
}
