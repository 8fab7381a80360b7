package rig

import (
	"path/filepath"
	"regexp"
	"slices"
)

// A Server is `cfs serve` on a host of its own. Its Process is the latest one.
type Server struct {
	*Host
	*Process
	// Addr is the HOST:PORT that it listens on, the same after each start.
	Addr string
	// Data is its data folder, and Key the administrator's key file.
	Data, Key string
	// Store has the flags that name a shared one.
	Store []string
}

// Serve starts a new server with further flags, such as "--import", FOLDER.
func (c *Cluster) Serve(flags ...string) (*Server, error) {
	s, err := c.NewServer()
	if err != nil {
		return nil, err
	}
	return s, s.Start(flags...)
}

// NewServer makes one that has not been started.
func (c *Cluster) NewServer() (*Server, error) {
	host, err := c.NewHost("server")
	if err != nil {
		return nil, err
	}
	data := filepath.Join(host.Home, "data")
	return &Server{Host: host, Addr: "127.0.0.1:0", Data: data, Key: filepath.Join(data, "admin.key")}, nil
}

var mountAdvice = regexp.MustCompile(`cfs mount (\S+:\d+)\D`)

// Start starts a server that was stopped or killed, on the same address and
// data, and waits until it is ready. Earlier flags are not repeated.
func (s *Server) Start(flags ...string) error {
	args := slices.Concat([]string{"serve", "--data", s.Data, "--listen", s.Addr}, s.Store, flags)
	p, err := s.Spawn(s.Command("cfs", args...))
	if err != nil {
		return err
	}
	s.Process = p
	return p.Await(func() bool {
		advice := mountAdvice.FindStringSubmatch(p.Log())
		if advice != nil && advice[1] != s.Addr {
			s.Addr = advice[1]
		}
		return advice != nil
	})
}

// Restart stops the server cleanly and starts it with these flags.
func (s *Server) Restart(flags ...string) error {
	if err := s.Stop(); err != nil {
		return err
	}
	return s.Start(flags...)
}

// Run runs a cfs command about this server, as its administrator.
func (s *Server) Run(args ...string) (string, error) {
	return s.Cfs(append(args[:len(args):len(args)], "--server", s.Addr, "--key", s.Key)...)
}
