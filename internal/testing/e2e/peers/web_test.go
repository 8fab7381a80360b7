package peers

import (
	"fmt"
	"net"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func (s *site) index() {
	s.Helper()
	_, err := s.server.Cfs("mkindex", s.source)
	s.check(err)
}

func TestFolderFromCasServeIsUsedUntilItStops(t *testing.T) {
	s := newSite(t)
	_, err := s.server.Cfs("cas", "serve", s.source)
	s.refused(err, "run mkindex")
	s.index()
	cas, err := s.server.Spawn(s.server.Command("cfs", "cas", "serve", s.source, "--listen", "127.0.0.1:0"))
	s.check(err)
	advice := regexp.MustCompile(`(?s)anyone on this machine.*cfs lka (\S+)\n`)
	s.check(cas.Await(func() bool { return advice.MatchString(cas.Log()) }))
	source := advice.FindStringSubmatch(cas.Log())[1]

	m := s.mount(nil)
	m.Run("lka", source)
	m.Restart()
	s.readAside(m, "a")
	s.check(cas.Stop())
	s.read(m, "c")
	_, err = m.Mount.Run("lka", source)
	s.refused(err, "check the address")
	_, err = m.Mount.Run("lka", "+ftp://127.0.0.1/pub")
	s.refused(err, "http://")
}

const nginxConfig = `daemon off; master_process off; pid %[1]s/pid; error_log stderr; events {}
http {
	log_format brief '$status $body_bytes_sent $uri'; access_log %[1]s/access brief; gzip on; gzip_types *;
	client_body_temp_path %[1]s; proxy_temp_path %[1]s; fastcgi_temp_path %[1]s; uwsgi_temp_path %[1]s; scgi_temp_path %[1]s;
	server { listen %[2]s; location /pub/ { alias %[3]s/; } }
}`

func TestNginxServesChunksByRange(t *testing.T) {
	cfstest.Need(t, "nginx")
	s := newSite(t)
	s.index()
	free, err := net.Listen("tcp", "127.0.0.1:0")
	s.check(err)
	dir, address := s.NewDir("nginx"), free.Addr().String()
	s.check(os.WriteFile(dir+"/conf", fmt.Appendf(nil, nginxConfig, dir, address, s.source), 0o644))
	s.check(free.Close())
	nginx, err := s.server.Spawn(s.server.Command("nginx", "-p", dir, "-e", "stderr", "-c", dir+"/conf"))
	s.check(err)
	// It writes this file once it is listening.
	s.check(nginx.Await(func() bool { _, err := os.Stat(dir + "/pid"); return err == nil }))

	m := s.mount(nil)
	_, err = m.Mount.Run("lka", "+http://"+address+"/other")
	s.refused(err, "no index")
	m.Run("lka", "+http://"+address+"/pub/")
	s.readAside(m, "a")
	cfstest.Eventually(t, "a range in the log", func() bool {
		log, _ := os.ReadFile(dir + "/access")
		return strings.Contains(string(log), "206 37856 /pub/a/100% file 4")
	})
}
