package rpc

import (
	"context"
	"errors"
	"fmt"
	"net"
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
	if bare := strings.Trim(address, "[]"); err != nil && (!strings.Contains(bare, ":") || net.ParseIP(bare) != nil) {
		host, port, err = bare, DefaultPort, nil
	}
	if number, _ := strconv.ParseUint(port, 10, 32); err != nil || host == "" || number == 0 || number > 65535 || strings.ContainsAny(host, "/ @") {
		return "", fmt.Errorf("%q is not an address; write HOST:PORT", address)
	}
	return net.JoinHostPort(host, port), nil
}

// Login checks that the server is the key's and accepts it, and returns the user's name there.
func (d *Dialer) Login(ctx context.Context) (string, error) {
	conn, err := d.Dial(ctx, DeadAfter)
	if err != nil {
		return "", err
	}
	defer func() { _ = conn.Close() }()
	reply, err := pb.NewVolumesClient(conn).Hello(ctx, new(pb.HelloRequest))
	if err != nil {
		return "", errors.New(status.Convert(err).Message())
	}
	return reply.User, nil
}
