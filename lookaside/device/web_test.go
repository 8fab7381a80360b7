package device

import (
	"encoding/hex"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/caravanfs/caravanfs/internal/lookaside/web"
)

var (
	webServer *httptest.Server
	// published has a handler for each folder, by the first name in its URL.
	published sync.Map
)

// The server runs outside the simulated clock, which a waiting socket would stop.
func TestMain(m *testing.M) {
	webServer = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name, _, _ := strings.Cut(r.URL.Path[1:], "/")
		handler, _ := published.Load(name)
		http.StripPrefix("/"+name, handler.(http.Handler)).ServeHTTP(w, r)
	}))
	webServer.Config.SetKeepAlivesEnabled(false)
	webServer.Start()
	defer webServer.Close()
	m.Run()
}

func urlOf(folder string) string { return webServer.URL + "/" + hex.EncodeToString([]byte(folder)) }

func (h *host) publish(folder string) string {
	handler, err := web.Handler(folder)
	h.check(err)
	published.Store(hex.EncodeToString([]byte(folder)), handler)
	return urlOf(folder)
}
