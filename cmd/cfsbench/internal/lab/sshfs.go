package lab

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
)

const sftpServer = "/usr/lib/openssh/sftp-server"

// SSHFS speaks SFTP with no ssh around it, and so pays for no encryption.
var SSHFS = System{Name: "sshfs", Peer: true, attach: func(s *Session) error { return s.mountSFTP() }}

func (s *Session) mountSFTP(options ...string) error {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	if err := s.connect(listener.Addr().String()); err != nil {
		return err
	}
	// Bare SFTP asks for no key, so we make the one connection ourselves.
	client, err := net.Dial("tcp", s.link.Addr())
	if err != nil {
		return err
	}
	clientEnd, err := asFile(client)
	if err != nil {
		return err
	}
	defer func() { _ = clientEnd.Close() }()
	server, err := listener.Accept()
	if err != nil {
		return err
	}
	serverEnd, err := asFile(server)
	if err != nil {
		return err
	}
	defer func() { _ = serverEnd.Close() }()
	serve := s.Host.Command(sftpServer, s.sftpFlags()...)
	serve.Stdin, serve.Stdout = serverEnd, serverEnd
	if err := s.startServer(serve, func() bool { return true }); err != nil {
		return err
	}
	return s.mountPeer(func(dir string) *exec.Cmd {
		mount := s.Host.Command("sshfs", append([]string{":" + s.Source, dir, "-f", "-o", "passive"}, options...)...)
		mount.Stdin, mount.Stdout = clientEnd, clientEnd
		return mount
	})
}

func asFile(conn net.Conn) (*os.File, error) {
	file, err := conn.(*net.TCPConn).File()
	return file, errors.Join(err, conn.Close())
}

func (s *Session) sftpFlags() []string {
	if s.writable() {
		return []string{"-e"}
	}
	return []string{"-e", "-R"}
}

// SSHFSOverSSH is sshfs as people use it, with a private sshd and throwaway keys.
var SSHFSOverSSH = System{Name: "sshfs", Peer: true, attach: func(s *Session) error {
	sshd, err := exec.LookPath("sshd")
	if err != nil {
		return fmt.Errorf("%w; install openssh-server, or leave sshfs out with --peers", err)
	}
	address, err := freeAddress()
	if err != nil {
		return err
	}
	if err := s.configureSSH(address); err != nil {
		return err
	}
	if err := s.startServer(s.Host.Command(sshd, "-D", "-e", "-f", filepath.Join(s.Host.Home, "sshd_config")), accepts(address)); err != nil {
		return err
	}
	if err := s.connect(address.String()); err != nil {
		return err
	}
	_, port, err := net.SplitHostPort(s.link.Addr())
	if err != nil {
		return err
	}
	return s.mountPeer(func(dir string) *exec.Cmd {
		return s.Host.Command("sshfs", "127.0.0.1:"+s.Source, dir, "-f", "-p", port, "-F", filepath.Join(s.Host.Home, "ssh_config"))
	})
}}

// StrictModes would refuse a key that lies under the temporary folder.
const sshSetUp = `
ssh-keygen -q -t ed25519 -N '' -f host_key
ssh-keygen -q -t ed25519 -N '' -f user_key
echo "bench $(cat host_key.pub)" >known_hosts
cat >sshd_config <<END
ListenAddress $1
HostKey "$PWD/host_key"
AuthorizedKeysFile "$PWD/user_key.pub"
AuthenticationMethods publickey
DisableForwarding yes
StrictModes no
PidFile none
Subsystem sftp ${*:2}
END
cat >ssh_config <<END
BatchMode yes
IdentitiesOnly yes
IdentityFile "$PWD/user_key"
HostKeyAlias bench
UserKnownHostsFile "$PWD/known_hosts"
END
# Run by root, sshd needs the folder that its service would make.
[ "$(id -u)" != 0 ] || mkdir -p /run/sshd
`

func (s *Session) configureSSH(address *net.TCPAddr) error {
	cmd := shell(s.Host, s.Host.Home, sshSetUp)
	cmd.Args = append(append(cmd.Args, "ssh-set-up", address.String(), sftpServer), s.sftpFlags()...)
	_, err := s.Host.Output(cmd)
	return err
}
