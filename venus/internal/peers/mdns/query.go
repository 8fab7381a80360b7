package mdns

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"
)

const (
	// listening is how long answers to one query are taken.
	listening   = 500 * time.Millisecond
	mostAnswers = 256
)

var everyone = netip.MustParseAddrPort("224.0.0.251:5353")

func (f finder) query(networks []Network) []string {
	found := make([][]string, len(networks))
	var queries sync.WaitGroup
	for i, n := range networks {
		if !n.carriesMDNS() {
			continue
		}
		queries.Go(func() {
			var err error
			if found[i], err = f.queryOn(n.Prefix); err != nil {
				f.Logger.Debug("cannot query by mDNS", "network", n.Prefix, "error", err)
			}
		})
	}
	queries.Wait()
	return slices.Concat(found...)
}

// queryOn makes a one-shot query (RFC 6762, section 5.1). Package mdns's own
// needs a default route, which two laptops on a cable do not have.
func (f finder) queryOn(network netip.Prefix) (addresses []string, err error) {
	question := new(dns.Msg).SetQuestion(service+".local.", dns.TypePTR)
	question.RecursionDesired = false
	packet, err := question.Pack()
	if err != nil {
		return nil, err
	}
	// The source address chooses the device.
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: network.Addr().AsSlice()})
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	if _, err := conn.WriteToUDPAddrPort(packet, everyone); err != nil {
		return nil, err
	}
	if err := conn.SetReadDeadline(time.Now().Add(listening)); err != nil {
		return nil, err
	}
	packet = make([]byte, dns.DefaultMsgSize)
	for range mostAnswers {
		n, err := conn.Read(packet)
		if err != nil {
			break
		}
		if address, ok := f.addressIn(packet[:n], network); ok {
			addresses = append(addresses, address.String())
		}
	}
	return addresses, nil
}

// addressIn returns where an answer says that another mount of the volume is.
func (f finder) addressIn(packet []byte, network netip.Prefix) (netip.AddrPort, bool) {
	var (
		answer   dns.Msg
		ip       netip.Addr
		port     uint16
		labelled bool
	)
	if answer.Unpack(packet) != nil {
		return netip.AddrPort{}, false
	}
	for _, record := range append(answer.Answer, answer.Extra...) {
		switch r := record.(type) {
		case *dns.A:
			ip, _ = netip.AddrFromSlice(r.A.To4())
		case *dns.SRV:
			port = r.Port
		case *dns.TXT:
			labelled = slices.Contains(r.Txt, f.label) && !strings.HasPrefix(r.Hdr.Name, f.name)
		}
	}
	// A stranger's answer must not send this host knocking beyond the local network.
	return netip.AddrPortFrom(ip, port), labelled && port != 0 && network.Contains(ip)
}
