// Package services runs the PostgreSQL and the S3 of tests and benchmarks, in a rig.Cluster.
package services

import (
	"fmt"
	"path/filepath"
	"sync/atomic"

	"github.com/minio/minio-go/v7"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
)

// Services are the PostgreSQL and the S3 on which servers share a store.
type Services struct {
	Postgres *Postgres
	S3       *S3
	stores   atomic.Int64
}

// Start starts both, with further settings for PostgreSQL such as "fsync=off".
// The error is an [ErrNotInstalled] if a program is missing.
func Start(c *rig.Cluster, settings ...string) (s *Services, err error) {
	s = new(Services)
	if s.Postgres, err = startPostgres(c, settings); err == nil {
		s.S3, err = startS3(c)
	}
	return s, err
}

// A Store is a database and a bucket.
type Store struct {
	*Services
	// Meta and Bucket are the database's URL and the bucket's name.
	Meta, Bucket string
	// Key is the administrator's key file, once a server has been started on the store.
	Key string
}

// NewStore makes an empty one.
func (s *Services) NewStore() (*Store, error) {
	name := fmt.Sprint("store", s.stores.Add(1))
	if err := s.Postgres.Exec(s.Postgres.URL("postgres"), "create database "+name); err != nil {
		return nil, err
	}
	return &Store{Services: s, Meta: s.Postgres.URL(name), Bucket: name}, s.S3.Client.MakeBucket(s.Postgres.cluster.Lifetime(), name, minio.MakeBucketOptions{})
}

// Blobs is the bucket's URL.
func (s *Store) Blobs() string { return "s3://" + s.Bucket }

// Flags name the store to a command, which also needs Env.
func (s *Store) Flags() []string {
	return []string{"--meta", s.Meta, "--blobs", s.Blobs(), "--s3-endpoint", s.S3.Endpoint}
}

// Env has the credentials and the region, and sends a command that lacks an endpoint here too.
func (s *Services) Env() []string {
	return []string{
		"AWS_ACCESS_KEY_ID=" + s3AccessKey, "AWS_SECRET_ACCESS_KEY=" + s3SecretKey, "AWS_SESSION_TOKEN=",
		"AWS_REGION=" + s3Region, "AWS_ENDPOINT_URL_S3=" + s.S3.Endpoint,
	}
}

// Objects returns the sizes of those in the bucket, by name.
func (s *Store) Objects() (map[string]int64, error) {
	sizes := map[string]int64{}
	for object := range s.S3.Client.ListObjectsIter(s.Postgres.cluster.Lifetime(), s.Bucket, minio.ListObjectsOptions{Recursive: true}) {
		if object.Err != nil {
			return nil, object.Err
		}
		sizes[object.Key] = object.Size
	}
	return sizes, nil
}

// ServeOn starts one more server on a store, with further flags. If the store
// was filled in another way, as by a restore, set its Key first.
func ServeOn(c *rig.Cluster, store *Store, flags ...string) (*rig.Server, error) {
	s, err := c.NewServer()
	if err != nil {
		return nil, err
	}
	if store.Key == "" {
		store.Key = filepath.Join(s.Data, "admin.key")
	}
	s.Key, s.Store, s.Env = store.Key, store.Flags(), append(s.Env, store.Env()...)
	return s, s.Start(flags...)
}
