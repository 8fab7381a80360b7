package vm

import "testing"

func TestVMSuspendedOfflineResumesOfflineFromAVA(t *testing.T) {
	s := newSite(t)
	b, key := s.host("home"), s.NewDir("key")
	b.Run("disconnect")
	a := s.withCounter("office", smallDisk)
	a.Run("va", "init", key, "--hosts", "office,home", "--size", "64M")
	a.Run("disconnect")
	a.resume()
	a.expect("++w+", "1223")
	a.suspend()
	a.Run("va", "disconnect")

	b.Run("va", "connect", key)
	b.resume()
	b.expect("?r+", "324")
	b.suspend()
	// The host that reaches the server first delivers the work of both.
	b.Run("reconnect")
	b.Sync()
	third := s.host("third")
	third.wantHistory("1 office created", "2 office suspended", "3 home suspended current")
	a.Run("reconnect")
	converge(a, b, third)
	if status := a.Status(); status.Conflicts > 0 || status.Pending > 0 {
		t.Fatalf("%+v", status)
	}
	a.resume()
	a.expect("?", "4")
	a.suspend()
}
