package web

import (
	"bytes"
	"crypto/sha1"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/lookaside"
)

// The conformance suite in package device also runs over this kind of source.

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func indexed(t *testing.T, files map[string]string) string {
	folder := t.TempDir()
	for name, data := range files {
		check(t, os.WriteFile(filepath.Join(folder, name), []byte(data), 0o644))
	}
	_, err := index.Build(t.Context(), folder, index.Options{})
	check(t, err)
	return folder
}

func serve(t *testing.T, handler http.Handler) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func including(t *testing.T, url string) *lookaside.Set {
	set := lookaside.NewSet(lookaside.Options{Open: Open})
	t.Cleanup(func() { check(t, set.Close()) })
	check(t, set.Include(t.Context(), url))
	return set
}

func has(t *testing.T, set *lookaside.Set, data string, offset int64) bool {
	ref := content.ChunkRef([]byte(data))
	block, ok := set.Fetch(t.Context(), lookaside.Want{Block: content.Piece{Ref: ref, Offset: offset}, File: ref, SHA1: sha1.Sum([]byte(data))}, 0)
	return ok && string(block) == data
}

func TestServerWithoutRangesStillGivesSmallFiles(t *testing.T) {
	large := make([]byte, content.ChunkSize+9)
	_, _ = rand.NewChaCha8([32]byte{}).Read(large)
	files := http.FileServer(http.Dir(indexed(t, map[string]string{"a b?#%.txt": "small", "large": string(large)})))
	set := including(t, serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Del("Range")
		files.ServeHTTP(w, r)
	})))
	for range 5 {
		if has(t, set, string(large[content.ChunkSize:]), content.ChunkSize) {
			t.Fatal("a later chunk came without a range")
		}
	}
	if !has(t, set, "small", 0) {
		t.Errorf("the small file did not come: %+v", set.List())
	}
}

func TestListIsReadByItsURLAndCannotLeadOutOfItsFolder(t *testing.T) {
	pages := map[string]string{"/pub/in": "inside", "/out": "outside"}
	pages["/pub/SHA1SUMS"] = fmt.Sprintf("%x  ./in\n%x  ../out\n", sha1.Sum([]byte("inside")), sha1.Sum([]byte("outside")))
	set := including(t, serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if page, ok := pages[r.URL.Path]; ok {
			_, _ = w.Write([]byte(page))
		} else {
			http.NotFound(w, r)
		}
	}))+"/pub/SHA1SUMS")
	if !has(t, set, "inside", 0) || has(t, set, "outside", 0) {
		t.Errorf("%+v", set.List())
	}
}

func TestMissingFileMakesTheSourceNoticeANewIndex(t *testing.T) {
	folder := indexed(t, map[string]string{"old": "moved"})
	handler, err := Handler(folder)
	check(t, err)
	opened, err := Open(t.Context(), lookaside.Request{Path: serve(t, handler)})
	check(t, err)
	defer func() { check(t, opened.Close()) }()
	check(t, os.Rename(folder+"/old", folder+"/renamed"))
	_, err = index.Build(t.Context(), folder, index.Options{})
	check(t, errors.Join(err, opened.Check(t.Context())))
	for block, err := range opened.Copies(t.Context(), lookaside.Want{Block: content.Piece{Ref: content.ChunkRef([]byte("moved"))}}) {
		if block != nil || err != nil {
			t.Errorf("got %q, %v", block, err)
		}
	}
	if err := opened.Check(t.Context()); !errors.Is(err, errChanged) {
		t.Errorf("got %v", err)
	}
}

func TestHandlerServesOnlyWhatIsListed(t *testing.T) {
	folder := indexed(t, map[string]string{"listed": "public", "gone": "public"})
	check(t, errors.Join(os.WriteFile(folder+"/later", []byte("secret"), 0o644), os.Remove(folder+"/gone"), os.WriteFile(folder+"/GONE", []byte("secret"), 0o644)))
	handler, err := Handler(folder)
	check(t, err)
	for request, want := range map[string]int{
		"GET /listed": 200, "HEAD /" + index.DefaultName: 200, "PUT /listed": 405,
		"GET /later": 404, "GET /gone": 404, "GET /": 404, "GET /../" + filepath.Base(folder) + "/listed": 404,
	} {
		method, target, _ := strings.Cut(request, " ")
		reply := httptest.NewRecorder()
		if handler.ServeHTTP(reply, httptest.NewRequest(method, target, nil)); reply.Code != want {
			t.Errorf("%s: got %d, want %d", request, reply.Code, want)
		}
	}
}

func TestHandlerServesAndListsOnlyWhatEveryoneMayRead(t *testing.T) {
	folder := t.TempDir()
	names := []string{"open", "sub/open", "owner's", "group's", "closed/in", "closed/sub/in", "unlisted/in", "swapped"}
	for _, name := range names {
		check(t, os.MkdirAll(filepath.Dir(filepath.Join(folder, name)), 0o755))
		check(t, os.WriteFile(filepath.Join(folder, name), []byte(name), 0o644))
	}
	_, err := index.Build(t.Context(), folder, index.Options{})
	check(t, err)
	handler, err := Handler(folder)
	check(t, err)
	get := func(name string) *httptest.ResponseRecorder {
		reply := httptest.NewRecorder()
		handler.ServeHTTP(reply, httptest.NewRequest(http.MethodGet, "/"+name, nil))
		return reply
	}
	wantPublic := func(want ...string) {
		t.Helper()
		x, err := index.Read(get(index.DefaultName).Body)
		check(t, err)
		var listed []string
		for i := range x.Len() {
			listed = append(listed, x.Entry(i).Path)
		}
		served := slices.DeleteFunc(slices.Clone(names), func(name string) bool {
			return get(name).Code != http.StatusOK
		})
		for _, got := range [][]string{listed, served} {
			if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
				t.Fatalf("listed %q and served %q, want %q", listed, served, want)
			}
		}
	}
	wantPublic(names...)

	modes := map[string]os.FileMode{"owner's": 0o600, "group's": 0o640, "closed": 0o750, "unlisted": 0o711}
	for name, mode := range modes {
		check(t, os.Chmod(filepath.Join(folder, name), mode))
	}
	check(t, os.Remove(folder+"/swapped"))
	check(t, os.Symlink("closed/in", folder+"/swapped"))
	wantPublic("open", "sub/open")
	check(t, os.Chmod(folder, 0o700))
	wantPublic()
}

func TestHTTPSNeedsATrustedCertificate(t *testing.T) {
	handler, err := Handler(indexed(t, map[string]string{"a": "a"}))
	check(t, err)
	server := httptest.NewUnstartedServer(handler)
	server.EnableHTTP2, server.Config.ErrorLog = true, slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	server.StartTLS()
	defer server.Close()
	if _, err := Open(t.Context(), lookaside.Request{Path: server.URL}); err == nil || !strings.Contains(err.Error(), "SSL_CERT_FILE") {
		t.Errorf("got %v", err)
	}
	named, err := parseURL(server.URL)
	check(t, err)
	trusting := &source{client: client{server.Client().Transport.(*http.Transport)}}
	check(t, trusting.load(t.Context(), named))
	var got []byte
	for got, err = range trusting.Copies(t.Context(), lookaside.Want{Block: content.Piece{Ref: content.ChunkRef([]byte("a"))}}) {
		check(t, err)
	}
	if string(got) != "a" {
		t.Errorf("got %q", got)
	}
}

func TestBadSourceIsRefusedWithItsCause(t *testing.T) {
	sound, err := os.ReadFile(filepath.Join(indexed(t, map[string]string{"a": "a"}), index.DefaultName))
	check(t, err)
	url := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch folder, _, _ := strings.Cut(r.URL.Path[1:], "/"); folder {
		case "cut":
			_, _ = w.Write(sound[:len(sound)-2])
		case "portal":
			_, _ = w.Write(bytes.Repeat([]byte("<p>Welcome</p>\n"), 9))
		case "busy":
			w.WriteHeader(http.StatusServiceUnavailable)
		default:
			http.NotFound(w, r)
		}
	}))
	for source, want := range map[string]string{
		url: "run mkindex", url + "/portal": "no index", url + "/cut": "damaged", url + "/busy": "503",
		url + "/?token=hush": "leave out", strings.Replace(url, "//", "//me:hush@", 1): "password", "http://": "write http://HOST",
	} {
		_, err := Open(t.Context(), lookaside.Request{Path: source})
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%s: got %v, want %q", source, err, want)
		}
	}
}

func FuzzContentRange(f *testing.F) {
	f.Add("bytes 0-9/100")
	f.Add("bytes 5-9/*")
	f.Fuzz(func(t *testing.T, header string) {
		if start, size, ok := parseContentRange(header); ok && (start < 0 || start >= size) {
			t.Errorf("%q starts at %d of %d", header, start, size)
		}
	})
}

func FuzzURL(f *testing.F) {
	f.Add("https://example.org/a%20b/", "c?d")
	f.Fuzz(func(t *testing.T, text, name string) {
		if u, err := parseURL(text); err == nil {
			if file := below(u, name); file.Host != u.Host || !strings.HasPrefix(file.EscapedPath(), "/") || strings.ContainsAny(file.EscapedPath(), "?#") {
				t.Errorf("%q below %q is %s", name, text, file)
			}
		}
	})
}
