package lab

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
)

// Rsync copies from or to an rsync daemon. Its Dir is empty until Download.
var Rsync = System{Name: "rsync", Peer: true, attach: func(s *Session) error {
	config, err := s.configureRsync()
	if err != nil {
		return err
	}
	if s.Dir, err = mkdir(s.Host, "copy"); err != nil {
		return err
	} else if s.radio != nil {
		return s.attachRsyncByRadio(config)
	}
	address, err := freeAddress()
	if err != nil {
		return err
	}
	daemon := s.Host.Command("rsync", "--daemon", "--no-detach", "--config", config,
		"--address", address.IP.String(), "--port", fmt.Sprint(address.Port))
	if err := s.startServer(daemon, accepts(address)); err != nil {
		return err
	}
	if err := s.connect(address.String()); err != nil {
		return err
	}
	s.rsyncAddress = s.link.Addr()
	return nil
}}

func (s *Session) configureRsync() (path string, err error) {
	config := "use chroot = no\nmunge symlinks = no\nreverse lookup = no\nlog file = /dev/stderr\n"
	if os.Geteuid() == 0 {
		// It would otherwise become nobody, who cannot enter the scratch folder.
		config += "uid = 0\ngid = 0\n"
	}
	config += "[tree]\npath = " + s.Source + "\n"
	// A password costs a round trip, so only writing needs one.
	if s.writable() {
		password, secrets := rand.Text(), filepath.Join(s.Host.Home, "secrets")
		if err := os.WriteFile(secrets, []byte("bench:"+password+"\n"), 0o600); err != nil {
			return "", err
		}
		config += "read only = no\nauth users = bench\nsecrets file = " + secrets + "\n"
		s.Host.Env = append(s.Host.Env, "RSYNC_PASSWORD="+password)
	}
	path = filepath.Join(s.Host.Home, "rsyncd.conf")
	return path, os.WriteFile(path, []byte(config), 0o600)
}

func (s *Session) rsync(args ...string) error {
	_, err := s.Host.Output(s.Host.Command("rsync", append([]string{"-az", "--zc=zstd"}, args...)...))
	return err
}

func (s *Session) rsyncURL() string { return "rsync://bench@" + s.rsyncAddress + "/tree/" }

// Download copies one of the server's top folders, or ".", into an Rsync session's Dir.
func (s *Session) Download(folder string) error {
	args := []string{s.rsyncURL() + folder, s.Dir}
	device, err := s.Lab.Path(s.setup.Device)
	if err != nil {
		return err
	}
	if device != "" {
		// No time on the device can be trusted, so the content must be compared.
		args = append(args, "-c", "--copy-dest", device)
	}
	return s.rsync(args...)
}

// Upload copies a tree to an Rsync session's server.
func (s *Session) Upload(tree Input) error {
	dir, err := s.Lab.Path(tree)
	if err != nil {
		return err
	}
	return s.rsync(dir+"/", s.rsyncURL())
}
