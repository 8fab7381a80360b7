package mdns

import (
	"net"
	"net/netip"
	"testing"

	"github.com/hashicorp/mdns"
	"github.com/miekg/dns"
)

// These tests send nothing. Real queries are tested in namespaces, in internal/testing/e2e/peers.

var (
	asker = finder{name: "self", label: "volume=1"}
	cable = netip.MustParsePrefix("192.0.2.1/24")
)

func answerOf(t testing.TB, instance, ip, label string) []byte {
	zone, err := mdns.NewMDNSService(instance, service, "", instance+".local.", 7422, []net.IP{net.ParseIP(ip)}, []string{label})
	if err != nil {
		t.Fatal(err)
	}
	packet, err := (&dns.Msg{Answer: zone.Records(dns.Question{Name: service + ".local.", Qtype: dns.TypePTR})}).Pack()
	if err != nil {
		t.Fatal(err)
	}
	return packet
}

func TestOnlyOthersOfTheVolumeOnTheNetworkAreFound(t *testing.T) {
	if got, ok := asker.addressIn(answerOf(t, "other-0", "192.0.2.2", "volume=1"), cable); !ok || got.String() != "192.0.2.2:7422" {
		t.Errorf("got %v, %v", got, ok)
	}
	for _, c := range [][3]string{{"self-0", "192.0.2.1", "volume=1"}, {"other-0", "198.51.100.2", "volume=1"}, {"other-0", "192.0.2.2", "volume=2"}} {
		if got, ok := asker.addressIn(answerOf(t, c[0], c[1], c[2]), cable); ok {
			t.Errorf("%q: got %v", c, got)
		}
	}
}

func FuzzAnswer(f *testing.F) {
	f.Add(answerOf(f, "other-0", "192.0.2.2", "volume=1"))
	f.Fuzz(func(t *testing.T, packet []byte) {
		if got, ok := asker.addressIn(packet, cable); ok && !cable.Contains(got.Addr()) {
			t.Errorf("got %v", got)
		}
	})
}
