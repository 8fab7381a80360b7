package rig

import (
	"fmt"
	"os"
)

// A Network is a network namespace, which lasts as long as its cluster. Making one needs root.
type Network struct {
	// IP is its address on the cable.
	IP     string
	holder *Process
}

func (n *Network) path() string { return fmt.Sprintf("/proc/%d/ns/net", n.holder.Pid()) }

// Cable returns two networks that reach each other and nothing else.
func (c *Cluster) Cable() (ends [2]*Network, err error) {
	host, err := c.NewHost("cable")
	if err != nil {
		return ends, err
	}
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
