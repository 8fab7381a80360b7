package rpc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/rpc/pb"
)

// DefaultPort is where servers listen unless told otherwise.
const DefaultPort = "7420"

// ParseAddress checks HOST or HOST:PORT, and returns it with its port.
func ParseAddress(address string) (string, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = address, DefaultPort
		if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
			host = host[1 : len(host)-1]
		}
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 || !isHost(host) {
		return "", fmt.Errorf("%q is not an address; write HOST:PORT", address)
	}
	return net.JoinHostPort(host, strconv.FormatUint(number, 10)), nil
}

func isHost(host string) bool {
	if host == "" || strings.ContainsFunc(host, func(r rune) bool { return r <= ' ' || strings.ContainsRune("/@[],", r) }) {
		return false
	}
	_, err := netip.ParseAddr(host)
	return err == nil || !strings.Contains(host, ":")
}

// Login checks that the server is the key's and accepts it, and returns the user's name there.
func (d *Dialer) Login(ctx context.Context) (string, error) {
	conn, err := d.Dial(ctx, DeadAfter)
	if errors.Is(err, ErrWrongServer) {
		return "", err
	} else if err != nil {
		return "", fmt.Errorf("%w; check the address, and that cfs serve is running", err)
	}
	defer func() { _ = conn.Close() }()
	reply, err := pb.NewVolumesClient(conn).Hello(ctx, new(pb.HelloRequest))
	if err != nil {
		return "", errors.New(status.Convert(err).Message())
	}
	return reply.User, nil
}
