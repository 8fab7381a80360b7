package rpc

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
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

// ParseAddresses is ParseAddress for a comma-separated list, as of servers that share a store.
func ParseAddresses(list string) (string, error) {
	const mostAddresses = 32
	var addresses []string
	for one := range strings.SplitSeq(list, ",") {
		address, err := ParseAddress(strings.TrimSpace(one))
		if err != nil {
			return "", err
		} else if !slices.Contains(addresses, address) {
			addresses = append(addresses, address)
		}
		if len(addresses) > mostAddresses {
			return "", fmt.Errorf("a list may have %d addresses; give each client some of them", mostAddresses)
		}
	}
	return strings.Join(addresses, ","), nil
}
