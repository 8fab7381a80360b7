// Package lab sets up what the benchmarks run on: their inputs, and CaravanFS
// and its peers behind the same kind of link. It knows nothing of targets.
package lab

import (
	"fmt"
	"net"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/trees"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
)

// A Lab makes each input and server when it is first needed, and keeps it for
// later runs. It is for one goroutine.
type Lab struct {
	Cluster *rig.Cluster
	Trees   trees.Pair
	// MountFlags are added to each `cfs mount`.
	MountFlags []string
	// Progress is told of slow preparations.
	Progress func(string)

	made map[string]any
}

// once returns what build returned the first time that it succeeded for key.
func once[T any](l *Lab, key string, build func() (T, error)) (T, error) {
	if made, ok := l.made[key]; ok {
		return made.(T), nil
	}
	made, err := build()
	if err != nil {
		return made, err
	}
	if l.made == nil {
		l.made = map[string]any{}
	}
	l.made[key] = made
	return made, nil
}

// An Input is a file or folder that a job needs. The zero Input is none.
type Input struct {
	name string
	// make may build the input on the given host, and returns its path.
	make func(*Lab, *rig.Host) (string, error)
}

// Path returns where an input is, or "" for none.
func (l *Lab) Path(input Input) (string, error) {
	if input.make == nil {
		return "", nil
	}
	return once(l, "input "+input.name, func() (string, error) {
		l.Progress("Preparing " + input.name)
		host, err := l.Cluster.NewHost("input")
		if err != nil {
			return "", err
		}
		path, err := input.make(l, host)
		if err != nil {
			return "", fmt.Errorf("preparing %s: %w", input.name, err)
		}
		return path, nil
	})
}

func mkdir(host *rig.Host, name string) (string, error) {
	dir := filepath.Join(host.Home, name)
	return dir, os.Mkdir(dir, 0o755)
}

// freeAddress is for servers that cannot choose a port and say which.
func freeAddress() (*net.TCPAddr, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	return listener.Addr().(*net.TCPAddr), listener.Close()
}

func accepts(address *net.TCPAddr) func() bool {
	return func() bool {
		conn, err := net.DialTCP("tcp", nil, address)
		if err == nil {
			_ = conn.Close()
		}
		return err == nil
	}
}
