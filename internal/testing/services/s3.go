package services

import (
	"bytes"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"sync/atomic"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
)

const (
	s3AccessKey = "test"
	s3SecretKey = "testsecret"
	s3Region    = "us-east-1"
)

// An S3Fault is a way for S3 to fail.
type S3Fault int32

const (
	// S3Healthy is none.
	S3Healthy S3Fault = iota
	// S3Busy answers 503.
	S3Busy
	// S3Silent takes requests and never answers them.
	S3Silent
	// S3Forgetful carries requests out, and then drops their connections.
	S3Forgetful
)

// An S3 is an object store on loopback, behind a front that can fail. It is
// real Ceph if CARAVANFS_S3 is "ceph", and else an imitation in this process.
type S3 struct {
	// Endpoint is its URL.
	Endpoint string
	// Client goes through the front too.
	Client *minio.Client
	// Gets and Puts count the requests that have come, and Spoiled those that met a fault.
	Gets, Puts, Spoiled atomic.Int64

	behind http.Handler
	fault  atomic.Int32
}

func startS3(c *rig.Cluster) (*S3, error) {
	s := &S3{behind: gofakes3.New(s3mem.New()).Server()}
	if os.Getenv("CARAVANFS_S3") == "ceph" {
		addr, err := startCeph(c)
		if err != nil {
			return nil, err
		}
		proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: addr})
		proxy.Transport, proxy.ErrorLog = &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}, log.New(io.Discard, "", 0)
		s.behind = proxy
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	front := &http.Server{Handler: http.HandlerFunc(s.serve)}
	go func() { _ = front.Serve(l) }()
	c.AtClose(func() { _ = front.Close() })
	s.Endpoint = "http://" + l.Addr().String()
	s.Client, err = minio.New(l.Addr().String(), &minio.Options{Creds: credentials.NewStaticV4(s3AccessKey, s3SecretKey, ""), Region: s3Region})
	return s, err
}

// Fail makes all requests from now on meet a fault.
func (s *S3) Fail(fault S3Fault) { s.fault.Store(int32(fault)) }

func (s *S3) serve(w http.ResponseWriter, r *http.Request) {
	switch r.Method {
	case http.MethodGet:
		s.Gets.Add(1)
	case http.MethodPut:
		s.Puts.Add(1)
	}
	fault := S3Fault(s.fault.Load())
	if fault == S3Healthy {
		s.behind.ServeHTTP(w, r)
		return
	}
	body, _ := io.ReadAll(r.Body)
	switch s.Spoiled.Add(1); fault {
	case S3Busy:
		http.Error(w, "<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>", http.StatusServiceUnavailable)
		return
	case S3Silent:
		<-r.Context().Done()
	default:
		r.Body = io.NopCloser(bytes.NewReader(body))
		s.behind.ServeHTTP(httptest.NewRecorder(), r)
	}
	panic(http.ErrAbortHandler)
}
