package lab

import (
	"crypto/rand"
	"fmt"
	"os/exec"
	"strings"
)

// Rclone is `rclone mount --vfs-cache-mode full` on WebDAV, which needs fewer
// round trips for a file than its SFTP back end.
var Rclone = System{Name: "rclone", Peer: true, attach: func(s *Session) error {
	address, err := freeAddress()
	if err != nil {
		return err
	}
	password := rand.Text()
	serve := s.Host.Command("rclone", "serve", "webdav", s.Source, "--addr", address.String(), fmt.Sprint("--read-only=", !s.writable()))
	serve.Env = append(serve.Env, "RCLONE_USER=bench", "RCLONE_PASS="+password)
	if err := s.startServer(serve, accepts(address)); err != nil {
		return err
	}
	obscure := s.Host.Command("rclone", "obscure", "-")
	obscure.Stdin = strings.NewReader(password)
	obscured, err := s.Host.Output(obscure)
	if err != nil {
		return err
	}
	if err := s.connect(address.String()); err != nil {
		return err
	}
	return s.mountPeer(func(dir string) *exec.Cmd {
		mount := s.Host.Command("rclone", "mount", ":webdav:", dir, "--webdav-url", "http://"+s.link.Addr(), "--vfs-cache-mode", "full")
		mount.Env = append(mount.Env, "RCLONE_WEBDAV_USER=bench", "RCLONE_WEBDAV_PASS="+strings.TrimSpace(obscured))
		return mount
	})
}}
