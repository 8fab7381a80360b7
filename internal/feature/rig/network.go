package rig

import (
	"fmt"
	"os"

	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// A Network is a network namespace, which lasts as long as its cluster. Making one needs root.
type Network struct {
	// IP is its address on the cable.
	IP     string
	holder *Process
}

func (n *Network) path() string { return fmt.Sprintf("/proc/%d/ns/net", n.holder.Pid()) }

// newNetworks returns two that reach nothing yet.
func newNetworks(host *Host) (ends [2]*Network, err error) {
	own, err := os.Readlink("/proc/self/ns/net")
	if err != nil {
		return ends, err
	}
	for i := range ends {
		n := &Network{IP: fmt.Sprint("192.0.2.", i+1)}
		if n.holder, err = host.Spawn(host.Command("unshare", "--net", "sleep", "infinity")); err != nil {
			return ends, err
		}
		// Until then the process is still in the machine's own network.
		if err := n.holder.Await(func() bool {
			space, err := os.Readlink(n.path())
			return err == nil && space != own
		}); err != nil {
			return ends, err
		}
		ends[i] = n
	}
	return ends, nil
}

// Cable returns two networks that reach each other and nothing else.
func (c *Cluster) Cable() (ends [2]*Network, err error) {
	host, err := c.NewHost("cable")
	if err == nil {
		ends, err = newNetworks(host)
	}
	if err != nil {
		return ends, err
	}
	script := fmt.Sprintf("ip link add cable type veth peer name cable netns %d\n", ends[1].holder.Pid())
	for _, host.Network = range ends {
		script += fmt.Sprintf("ip address add %s/24 dev cable; ip link set cable up; ip link set lo up", host.Network.IP)
		if _, err := host.Output(host.Command("sh", "-ec", script)); err != nil {
			return ends, err
		}
		script = ""
	}
	return ends, nil
}

// Radio is Cable for a link that is slow and loses packets. The first network is the client's.
// Both ends are locked to one algorithm of congestion control.
func (c *Cluster) Radio(shape testbed.PacketShape, congestion string, seed uint64) (ends [2]*Network, _ *testbed.PacketLink, err error) {
	host, err := c.NewHost("radio")
	if err == nil {
		ends, err = newNetworks(host)
	}
	if err != nil {
		return ends, nil, err
	}
	var devices [2]*os.File
	for i, n := range ends {
		if devices[i], err = n.openTunnel("radio"); err != nil {
			return ends, nil, err
		}
		c.AtClose(func() { _ = devices[i].Close() })
		host.Network = n
		script := fmt.Sprintf(`ip address add %s/32 dev radio; ip link set radio txqueuelen 5000 up; ip link set lo up
			ip route add %s/32 dev radio congctl lock %s`, n.IP, ends[1-i].IP, congestion)
		if _, err := host.Output(host.Command("sh", "-ec", script)); err != nil {
			return ends, nil, err
		}
	}
	link := testbed.NewPacketLink(devices[0], devices[1], shape, seed)
	c.AtClose(link.Close)
	return ends, link, nil
}
