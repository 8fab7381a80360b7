package mdns

import (
	"net"
	"net/netip"
)

// A Network is one address of this host that others may reach.
type Network struct {
	// Prefix has the host's own address.
	Prefix netip.Prefix
	index  int
	flags  net.Flags
}

// Networks returns those that are up.
func Networks() (networks []Network) {
	devices, _ := net.Interfaces()
	for _, device := range devices {
		if device.Flags&net.FlagRunning == 0 || device.Flags&net.FlagLoopback != 0 {
			continue
		}
		addresses, _ := device.Addrs()
		for _, address := range addresses {
			// An IPv6 address for one link means nothing without the name of a device on the other host.
			if prefix, err := netip.ParsePrefix(address.String()); err == nil && (prefix.Addr().Is4() || prefix.Addr().IsGlobalUnicast()) {
				networks = append(networks, Network{prefix, device.Index, device.Flags})
			}
		}
	}
	return networks
}

func (n Network) carriesMDNS() bool { return n.Prefix.Addr().Is4() && n.flags&net.FlagMulticast != 0 }

func (n Network) device() *net.Interface { return &net.Interface{Index: n.index, Flags: n.flags} }
